//! TCP checks, and when an upstream counts as up.

use std::time::Instant;

use super::*;

#[test]
fn the_first_check_decides_alone_and_before_any_client() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let settings = "health = { interval = '1h', rise = 5, fall = 5 }";
    let lb = Balancer::start(&one_pool(settings, &[&a, &b]));
    assert_eq!(lb.wait_log("pool ready").field("healthy"), "1/2");
    assert_eq!(lb.logged("upstream down").len(), 1);
    b.start();
    assert_eq!(count(&reached(&lb), "a"), CLIENTS);
    assert!(lb.logged("upstream up").is_empty());
}

#[test]
fn an_early_client_waits_for_the_first_round_which_ends_at_its_timeout() {
    let (a, b, port) = (Backend::named("a"), Backend::silent("b"), Port::reserve());
    let settings = "connect_timeout = '1h'\nhealth = { interval = '1h', timeout = '1s' }";
    let config = one_pool(settings, &[&a, &b]).replace("127.0.0.1:0", &port.to_string());
    let start = Instant::now();
    let lb = Balancer::with(&config).spawn();
    let source = client_of(&lb, &["b"]);
    let early = eventually_some("it listens", || {
        try_connect_from(source, port.address()).ok()
    });
    assert_eq!(early.line(), "a");
    assert!(
        start.elapsed() >= ms(990),
        "served after {:?}",
        start.elapsed()
    );
}

#[test]
fn a_first_round_that_passes_does_not_wait_for_its_timeout() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(
        "health = { interval = '1h', timeout = '50m' }",
        &[&a],
    ));
    assert_eq!(who(client(0), lb.address()), "a");
}

#[test]
fn an_upstream_added_by_a_reload_gets_no_client_until_its_first_check_passes() {
    let (a, b) = (Backend::named("a"), Backend::silent("b"));
    let settings = "connect_timeout = '1h'\nhealth = { interval = '1h', timeout = '50m' }";
    let lb = Balancer::start(&one_pool(settings, &[&a]));
    lb.reload(&one_pool(settings, &[&a, &b]));
    assert_eq!(count(&reached(&lb), "a"), CLIENTS);
    assert_eq!(lb.upstream("b")["health"], "pending");
}

#[test]
fn on_an_uneven_ring_the_log_gives_the_share_that_moved() {
    let [a, b, _] = three();
    let settings = format!("ring.points = 16\n{CHECKED_OFTEN}");
    let lb = Balancer::start(&one_pool(&settings, &[&a, &b]));
    let share = lb.status()["pools"][0]["upstreams"][1]["share"]
        .as_f64()
        .unwrap();
    b.stop();
    let down = lb.wait_log("upstream down");
    let gain = format!(" +{:.0}%", share * 100.0);
    assert!(down.field("moved").ends_with(&gain), "{down:?}");
}

#[test]
fn fall_checks_eject_and_rise_checks_bring_back() {
    let [a, b, c] = three();
    let settings = format!("{SEEN_CHECK}\n{CHECKED_OFTEN}\nhealth.rise = 6\nhealth.fall = 4");
    let lb = Balancer::start(&one_pool(&settings, &[&a, &b, &c]));
    let start = Instant::now();
    b.stop();
    let down = wait_health(&lb, "b", "down");
    assert!(
        start.elapsed() >= ms(100),
        "down after {:?}",
        start.elapsed()
    );
    assert!(lb.upstream("b")["checks_failed"].as_u64().unwrap() >= 4);
    assert!(down.has(&[
        ("pool", "web"),
        ("reason", "connection refused"),
        ("healthy", "2/3")
    ]));
    let moved = down.field("moved");
    assert!(moved.contains("a +") && moved.contains("c +"), "{moved}");

    let probes = b.accepted();
    b.start();
    let up = wait_health(&lb, "b", "up");
    assert!(lb.upstream("b")["checks_passed"].as_u64().unwrap() > 6);
    eventually("six probes have arrived", || b.accepted() >= probes + 6);
    assert!(up.has(&[("pool", "web"), ("healthy", "3/3")]) && up.get("down_for").is_some());
    assert_eq!(
        (
            lb.logged("upstream down").len(),
            lb.logged("upstream up").len()
        ),
        (1, 1)
    );
}

#[test]
fn an_upstream_that_stops_answering_is_ejected() {
    let [a, b, _] = three();
    let settings =
        "connect_timeout = '1h'\nhealth = { interval = '50ms', timeout = '500ms', fall = 2 }";
    let lb = Balancer::start(&one_pool(settings, &[&a, &b]));
    b.silence();
    let reason = wait_health(&lb, "b", "down").field("reason");
    assert!(
        reason.contains("time") || reason.contains("within"),
        "{reason}"
    );
    assert_eq!(count(&reached(&lb), "a"), CLIENTS);
}

#[test]
fn a_failed_connect_counts_as_a_check_and_brings_a_probe_forward() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool(
        &format!("{CHECKED_ONCE}\nhealth.fall = 2"),
        &[&a, &b],
    ));
    b.stop();
    assert_eq!(who(client_of(&lb, &["b"]), lb.address()), "a");
    wait_health(&lb, "b", "down");
}

#[test]
fn failed_connects_bring_one_probe_forward_in_an_interval() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool(
        &format!("{CHECKED_ONCE}\nhealth.fall = 100"),
        &[&a, &b],
    ));
    let source = client_of(&lb, &["b"]);
    b.stop();
    assert_eq!(who(source, lb.address()), "a");
    eventually("it is probed", || lb.upstream("b")["checks_failed"] != 0);
    for _ in 0..30 {
        assert_eq!(who(source, lb.address()), "a");
    }
    let b = lb.upstream("b");
    assert_eq!(
        (&b["connect_failures"], &b["checks_failed"]),
        (&31.into(), &1.into())
    );
}

#[test]
fn a_successful_connect_clears_earlier_failures() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool(
        &format!("{CHECKED_ONCE}\nhealth.fall = 4"),
        &[&a, &b],
    ));
    let source = client_of(&lb, &["b"]);
    for _ in 0..6 {
        b.stop();
        assert_eq!([(); 2].map(|()| who(source, lb.address())), ["a", "a"]);
        b.start();
        assert_eq!(who(source, lb.address()), "b");
    }
    assert!(lb.logged("upstream down").is_empty());
}

#[test]
fn without_checks_nothing_is_probed_or_ejected() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a, &b]));
    b.stop();
    assert_eq!(count(&reached(&lb), "a"), CLIENTS);
    assert_eq!(a.accepted(), CLIENTS);
    b.start();
    assert_eq!(reached(&lb), predicted(&lb, &[]));
    assert!(lb.logged("upstream down").is_empty());
}

#[test]
fn turning_checks_off_brings_an_ejected_upstream_back() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let lb = Balancer::start(&one_pool(CHECKED_ONCE, &[&a, &b]));
    b.start();
    lb.reload(&one_pool(UNCHECKED, &[&a, &b]));
    assert_eq!(reached(&lb), predicted(&lb, &[]));
}

#[test]
fn a_reload_applies_a_shorter_interval_at_once() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool(CHECKED_ONCE, &[&a, &b]));
    lb.reload(&one_pool(CHECKED_OFTEN, &[&a, &b]));
    b.stop();
    wait_health(&lb, "b", "down");
}

#[test]
fn an_upstream_stays_down_across_a_reweight_and_returns_when_it_recovers() {
    let [a, b, c] = three();
    let config = |weight| pool_of(CHECKED_OFTEN, &[(&a, ""), (&b, weight), (&c, "")]);
    let lb = Balancer::start(&config(""));
    b.stop();
    wait_health(&lb, "b", "down");
    lb.reload(&config("weight = 3"));
    assert_eq!(lb.upstream("b")["health"], "down");
    assert_eq!(reached(&lb), predicted(&lb, &["--down", "b"]));
    assert_eq!(lb.upstream("b")["connect_failures"], 0);
    b.start();
    wait_health(&lb, "b", "up");
    assert_eq!(reached(&lb), predicted(&lb, &[]));
    assert_eq!(lb.logged("upstream down").len(), 1);
}

#[test]
fn two_pools_that_check_one_address_differently_have_their_own_verdicts() {
    let (shared, closed) = (Backend::named("shared"), Port::reserve());
    let lb = Balancer::start(&format!(
        "listener = [
           {{ address = '127.0.0.1:0', pool = 'plain' }},
           {{ address = '127.0.0.2:0', pool = 'strict' }},
         ]
         pool.plain = {{ upstreams = ['{shared}'], when_all_down = 'reject' }}
         pool.strict = {{ upstreams = ['{shared}'], when_all_down = 'reject', health.port = {} }}",
        closed.number()
    ));
    assert_eq!(lb.wait_log("upstream down").field("pool"), "strict");
    assert_eq!(connect(lb.listeners()[0]).line(), "shared");
    connect(lb.listeners()[1]).expect_closed();
}
