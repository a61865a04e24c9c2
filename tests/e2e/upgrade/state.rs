//! What the new process knows of the old one's past.

use std::time::Instant;

use super::*;
use crate::network::name_server::{Machines, NameServer};
use crate::operate::web::scrape;

#[test]
fn health_and_drains_carry_over() {
    let (a, b, c) = (
        Backend::named("a"),
        Backend::refusing("b"),
        Backend::named("c"),
    );
    let lb = Balancer::start(&one_pool(
        "health = { interval = '1h', rise = 9 }",
        &[&a, &b, &c],
    ));
    lb.run(["drain", "c"]).success();
    let reason = lb.upstream("b")["reason"].clone();
    // A process without a past would let its first check decide.
    b.start();
    upgrade(&lb);
    assert_eq!(lb.upstream("b")["health"], "down");
    assert_eq!(lb.upstream("b")["reason"], reason);
    assert_eq!(lb.upstream("c")["drained"], true);
    (0..20).for_each(|n| assert_eq!(who(client(n), lb.address()), "a"));
    lb.run(["enable", "c"]).success();
    assert!((0..40).any(|n| who(client(n), lb.address()) == "c"));
}

#[test]
fn a_slow_start_goes_on_where_it_was() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let settings = format!("{UNCHECKED}\nslow_start = '1h'");
    let lb = Balancer::start(&one_pool(&settings, &[&a]));
    lb.reload(&one_pool(&settings, &[&a, &b]));
    upgrade(&lb);
    assert_eq!(lb.upstream("a")["effective_weight"], 1.0);
    assert!(lb.upstream("b")["effective_weight"].as_f64().unwrap() < 0.1);
}

#[test]
fn discovered_members_carry_over_while_dns_has_no_answer() {
    const IPS: [&str; 2] = ["127.0.8.1", "127.0.8.2"];
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("app.test", &IPS);
    let upstreams = format!("[{{ discover = 'app.test:{}' }}]", machines.port());
    let pool = one_pool("", &[]).replace("[]", &upstreams);
    let lb = Balancer::start(&format!("dns.servers = ['{}']\n{pool}", dns.address()));
    let placement = || Vec::from_iter((0..20).map(|n| who(client(n), lb.address())));
    let before = placement();
    dns.remove("app.test");
    upgrade(&lb);
    assert_eq!(placement(), before);
    dns.set("app.test", &IPS[..1]);
    lb.wait_log("members changed");
    eventually("it follows DNS again", || placement() == [IPS[0]; 20]);
}

#[test]
fn every_total_carries_over() {
    let (a, dead) = (Backend::named("a"), Backend::refusing("dead"));
    let pool = one_pool(UNCHECKED, &[&a, &dead]);
    let pool = pool.replace("[[listener]]", "[[listener]]\ndeny = ['127.1.0.1']");
    let lb = Balancer::start(&format!("{ADMIN}\n{pool}"));
    lb.run(["reload"]).success();
    assert!(try_who(client(0), lb.address()).is_err());
    let open = Vec::from_iter((1..20).map(|n| connect_from(client(n), lb.address())));
    for stream in &open {
        assert_eq!(stream.line(), "a");
        stream.ping();
    }
    open[0].reset();
    eventually("one is closed", || {
        lb.status()["pools"][0]["connections_open"] == 18
    });
    let totals = || {
        let mut samples = scrape(&lb);
        let kept = ["_total", "_bucket", "_sum", "_count", "_open"];
        samples.retain(|series, _| {
            let ours = series.starts_with("ringlb_") && !series.contains("upgrades");
            ours && kept.iter().any(|kind| series.contains(kind))
        });
        (samples, lb.status()["started_at"].clone())
    };
    let before = totals();
    assert!(before.0.values().filter(|&&total| total > 0.0).count() > 10);
    upgrade(&lb);
    upgrade(&lb);
    assert_eq!(totals(), before);
}

#[test]
fn upgrades_do_not_put_off_a_timeout() {
    let backend = Backend::manual();
    let config = |timeouts| {
        let pool = one_pool(&format!("{UNCHECKED}\n{timeouts}"), &[&backend]);
        format!("log.connections = true\n{pool}")
    };
    let lb = Balancer::start(&config("idle_timeout = '1500ms'"));
    let began = Instant::now();
    let idle = open_pair(&lb, &backend);
    lb.reload(&config("half_close_timeout = '1500ms'"));
    let half_closed = open_pair(&lb, &backend);
    half_closed.0.finish();
    // No process lasts as long as the timeouts.
    eventually("both time out", || {
        upgrade(&lb);
        poll(ms(300), || {
            (lb.logged("connection closed").len() == 2).then_some(())
        })
        .is_some()
    });
    assert!(began.elapsed() >= ms(1500));
    for reason in ["idle-timeout", "half-close-timeout"] {
        lb.wait_log_with("connection closed", &[("reason", reason)]);
    }
    idle.0.expect_reset();
    half_closed.0.expect_reset();
}

#[test]
fn a_limit_counts_the_connections_that_moved() {
    let a = Backend::named("a");
    let limit = "[[listener]]\nmax_connections_per_client = 1";
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a]).replace("[[listener]]", limit));
    let open = connect_from(client(0), lb.address());
    assert_eq!(open.line(), "a");
    upgrade(&lb);
    assert!(try_who(client(0), lb.address()).is_err());
    open.finish();
    open.rest();
    assert_eq!(who(client(0), lb.address()), "a");
}

#[test]
fn a_connection_outlives_its_listener_and_pool() {
    let (a, port) = (Backend::named("a"), Port::reserve());
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a]));
    let open = connect(lb.address());
    assert_eq!(open.line(), "a");
    let other = one_pool(UNCHECKED, &[&a]).replace("web", "api");
    lb.reload(&other.replace("127.0.0.1:0", &port.to_string()));
    for _ in 0..2 {
        assert_eq!(upgrade(&lb), 1);
        open.ping();
    }
}

#[test]
fn a_changed_control_socket_takes_effect() {
    let pool = one_pool(UNCHECKED, &[&Backend::echo()]);
    let lb = Balancer::start(&format!("admin.socket = 'before'\n{pool}"));
    lb.reload(&format!("admin.socket = 'after'\n{pool}"));
    upgrade(&lb);
    assert!(!lb.dir().join("before").exists() && lb.dir().join("after").exists());
    assert_eq!(lb.status()["pid"], lb.pid());
}
