//! No other work holds back a verdict on an upstream.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;
use crate::operate::web::get;

#[test]
fn silent_upstreams_in_one_pool_do_not_hold_back_anothers_first_check() {
    let [blue, green] = ["blue", "green"].map(Backend::named);
    let ports = Vec::from_iter((0..600).map(|_| Port::reserve()));
    let _never_accepting = Vec::from_iter(ports.iter().map(|port| port.listen(8)));
    let addresses = Vec::from_iter(ports.iter().map(Port::to_string));
    let silent =
        format!("[pool.silent]\n{CHECKED}\nbalance = 'round-robin'\nupstreams = {addresses:?}");
    // Too few descriptors to check all 600 at once.
    let launch = Balancer::with(&one_pool("", &[&blue])).file_limit(1024, 1024);
    let lb = launch.start();
    let at_rest = lb.sockets();
    lb.save(&(one_pool("", &[&blue]) + &silent));
    eventually("the silent ones are being checked", || {
        lb.sockets() > at_rest + 10
    });

    lb.save(&(one_pool("", &[&green]) + &silent));
    eventually("green serves", || who(client(0), lb.address()) == "green");
}

#[test]
#[ignore = "10,000 pools are slow in a debug build"]
fn a_stream_of_admin_requests_does_not_hold_back_an_ejection() {
    let a = Backend::named("a");
    // Many pools make each change of state slow, which leaves time for another request to come.
    let idle =
        format!("{UNCHECKED}\nbalance = 'round-robin'\nslow_start = '30s'\nupstreams = '{a}'");
    let pools = String::from_iter((0..10_000).map(|n| format!("[pool.p{n}]\n{idle}\n")));
    let web = one_pool("health.interval = '50ms'", &[&a]);
    let lb = Balancer::start(&format!("admin.address = '127.0.0.1:0'\n{web}{pools}"));
    let is_over = AtomicBool::new(false);
    let poller = || {
        poll(PATIENCE, || {
            (0..200).find(|_| get(&lb, "/healthz").code != 200 || is_over.load(Relaxed))
        })
    };
    std::thread::scope(|scope| {
        let pollers = [(); 6].map(|()| scope.spawn(poller));
        a.stop();
        wait_health(&lb, "a", "down");
        assert!(pollers.iter().all(|poller| !poller.is_finished()));
        is_over.store(true, Relaxed);
    });
}
