//! A debug build panics once at a site when `$RINGLB_PANIC_AT` holds a file of that name.

use std::fs;

use super::{Footprint, MIB};
use crate::support::*;

fn start(backend: &Backend) -> Balancer {
    let pool = one_pool("health.interval = '100ms'", &[backend]);
    let launch = Balancer::with(&format!("workers = 1\n{pool}"));
    let folder = launch.dir().to_owned();
    launch.env("RINGLB_PANIC_AT", folder).start()
}

fn arm(lb: &Balancer, site: &str) {
    fs::write(lb.dir().join(site), "").unwrap();
}

fn relayed(lb: &Balancer) -> std::net::TcpStream {
    let stream = connect(lb.address());
    assert_eq!(stream.line(), "a");
    stream
}

fn expect_one_contained_panic(lb: &Balancer, site: &str) {
    let reason = format!("injected at {site}");
    lb.wait_log_with("connection panicked", &[("reason", &reason)]);
    assert_eq!(lb.status()["panics"], 1);
    relayed(lb).ping();
    let lines = lb.lines();
    assert!(
        lines.iter().all(|line| line.json.is_object()),
        "a line is not JSON"
    );
}

#[test]
fn a_panic_in_set_up_ends_that_connection_only() {
    let a = Backend::named("a");
    let lb = start(&a);
    let before = Footprint::at_rest(&lb);
    let bystander = relayed(&lb);
    arm(&lb, "setup");
    connect_from(client(0), lb.address()).expect_closed();
    expect_one_contained_panic(&lb, "setup");
    bystander.ping();
    drop(bystander);
    before.expect_again(&lb, 8 * MIB);
}

#[test]
fn a_panic_in_set_up_spares_the_clients_that_were_accepted_with_it() {
    let a = Backend::named("a");
    let lb = start(&a);
    arm(&lb, "setup");
    let address = lb.address();
    let clients = lb.while_stopped(|| [(); 5].map(|()| connect(address)));
    clients[0].expect_closed();
    for client in &clients[1..] {
        assert_eq!(client.line(), "a");
    }
    expect_one_contained_panic(&lb, "setup");
}

#[test]
fn a_panic_in_a_relay_resets_that_connection_only() {
    let a = Backend::named("a");
    let lb = start(&a);
    let before = Footprint::at_rest(&lb);
    let (bystander, victim) = (relayed(&lb), relayed(&lb));
    arm(&lb, "relay");
    victim.send("x");
    victim.expect_reset();
    expect_one_contained_panic(&lb, "relay");
    assert_eq!(lb.status()["pools"][0]["closed"]["panic"], 1);
    bystander.ping();
    drop(bystander);
    before.expect_again(&lb, 8 * MIB);
}

fn expect_exit_after_panic_at(site: &str) {
    let a = Backend::named("a");
    let lb = start(&a);
    let open = relayed(&lb);
    arm(&lb, site);
    assert_eq!(lb.wait_exit(), Some(1));
    let cause = format!("injected at {site}");
    assert!(lb.lines().iter().any(|line| line.text.contains(&cause)));
    open.expect_closed();
}

#[test]
fn a_dead_worker_ends_the_process() {
    expect_exit_after_panic_at("worker");
}

#[test]
fn a_dead_control_task_ends_the_process() {
    expect_exit_after_panic_at("control");
}

#[test]
fn a_dead_health_monitor_ends_the_process() {
    expect_exit_after_panic_at("monitor");
}
