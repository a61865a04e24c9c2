//! Keys and open connections that follow a change: `slow_start`, `rebalance`, `close_when_down`.

use std::time::Instant;

use super::*;

fn hold_all(lb: &Balancer) -> Vec<(TcpStream, String)> {
    (0..CLIENTS).map(|n| hold(lb, client(n))).collect()
}

/// Asserts that the connections whose key `which` now gives to another upstream are reset, and
/// that the others live. Says how many were reset.
#[track_caller]
fn expect_moves(lb: &Balancer, held: &[(TcpStream, String)]) -> usize {
    let (stay, go): (Vec<_>, Vec<_>) = held
        .iter()
        .zip(predicted(lb, &[]))
        .partition(|((_, old), new)| old == new);
    assert!(!stay.is_empty() && !go.is_empty());
    go.iter()
        .for_each(|((stream, _), _)| assert_eq!(stream.expect_reset(), b""));
    assert!(stay[0].0.0.is_quiet_for(ms(200)));
    stay.iter().for_each(|((stream, _), _)| stream.ping());
    go.len()
}

#[test]
fn during_slow_start_keys_move_only_towards_the_newcomer() {
    let [a, b, c] = three();
    let settings = "slow_start = '1500ms'";
    let lb = Balancer::start(&one_pool(settings, &[&a, &b]));
    let mut before = reached(&lb);
    lb.reload(&one_pool(settings, &[&a, &b, &c]));
    let last = predicted(&lb, &[]);
    eventually("slow start is over", || {
        let over = !lb.logged("slow start finished").is_empty();
        let now = reached(&lb);
        for ((old, new), last) in before.iter().zip(&now).zip(&last) {
            assert!(
                new == old || (new == "c" && last == "c"),
                "a key moved from {old} to {new}"
            );
        }
        before = now;
        std::thread::sleep(ms(100));
        over
    });
    assert_eq!(before, last);
}

#[test]
fn slow_start_holds_back_a_recovered_upstream_but_none_at_start() {
    let [a, b, c] = three();
    let config = |more| {
        one_pool(
            &format!("{CHECKED_OFTEN}\nslow_start = '1h'\n{more}"),
            &[&a, &b, &c],
        )
    };
    let lb = Balancer::start(&config(""));
    assert_eq!(lb.upstream("b")["effective_weight"], 1.0);
    b.stop();
    wait_health(&lb, "b", "down");
    b.start();
    wait_health(&lb, "b", "up");
    let full_share = count(&predicted(&lb, &[]), "b");
    assert!(count(&reached(&lb), "b") < full_share / 2);

    lb.reload(&config("attempts = 2"));
    assert!(
        count(&reached(&lb), "b") < full_share / 2,
        "a reload ended the ramp"
    );
}

#[test]
fn an_upstream_in_slow_start_serves_everyone_when_it_is_alone() {
    let a = Backend::refusing("a");
    let settings = format!("{CHECKED_OFTEN}\nslow_start = '1h'\nwhen_all_down = 'reject'");
    let lb = Balancer::start(&pool_of(&settings, &[(&a, "weight = 0.001")]));
    a.start();
    wait_health(&lb, "a", "up");
    assert_eq!(count(&reached(&lb), "a"), CLIENTS);
}

#[test]
fn rebalance_resets_exactly_the_connections_whose_key_moved_over_its_time() {
    let [a, b, c] = three();
    let config = |backends| format!("workers = 3\n{}", one_pool("rebalance = '1s'", backends));
    let (two, three) = ([&a, &b], [&a, &b, &c]);
    let lb = Balancer::start(&config(&two[..]));
    let held = hold_all(&lb);
    let start = Instant::now();
    lb.reload(&config(&three[..]));
    let moving = count(&predicted(&lb, &[]), "c");
    let gone = || {
        held.iter()
            .filter(|(stream, _)| !stream.is_quiet_for(ms(0)))
            .count()
    };
    eventually("all have moved", || gone() >= moving);
    assert!(
        start.elapsed() >= ms(600),
        "all moved within {:?}",
        start.elapsed()
    );
    assert_eq!(expect_moves(&lb, &held), moving);
    assert_eq!(lb.status()["pools"][0]["closed"]["rebalanced"], moving);
    assert_eq!(
        lb.wait_log("rebalancing").field("connections"),
        moving.to_string()
    );
}

#[test]
fn rebalance_empties_a_removed_upstream_and_resets_both_peers() {
    let (old, new) = (Backend::manual(), Backend::named("new"));
    let settings = format!("{UNCHECKED}\nrebalance = '50ms'");
    let lb = Balancer::start(&one_pool(&settings, &[&old]));
    let (client, server) = (connect(lb.address()), old.accept());
    transfer(&client, &server, 1, 10);
    lb.reload(&one_pool(&settings, &[&new]));
    client.expect_reset();
    server.expect_reset();
}

#[test]
fn rebalance_brings_clients_home_after_a_recovery_once_slow_start_is_over() {
    let (a, b, c) = (
        Backend::named("a"),
        Backend::refusing("b"),
        Backend::named("c"),
    );
    let settings = format!("{CHECKED_OFTEN}\nrebalance = '100ms'\nslow_start = '700ms'");
    let lb = Balancer::start(&one_pool(&settings, &[&a, &b, &c]));
    let held = hold_all(&lb);
    let start = Instant::now();
    b.start();
    eventually("one has moved", || {
        held.iter().any(|(stream, _)| !stream.is_quiet_for(ms(0)))
    });
    assert!(
        start.elapsed() >= ms(700),
        "one moved after {:?}",
        start.elapsed()
    );
    expect_moves(&lb, &held);
}

#[test]
fn rebalance_leaves_connections_on_an_upstream_at_weight_zero_or_drained() {
    let [a, b, c] = three();
    let config = |weight| pool_of("rebalance = '50ms'", &[(&a, weight), (&b, ""), (&c, "")]);
    let lb = Balancer::start(&config(""));
    let held = hold_all(&lb);
    lb.run(["drain", "b"]).success();
    lb.reload(&config("weight = 0"));
    assert_eq!(count(&reached(&lb), "c"), CLIENTS);
    assert!(held[0].0.is_quiet_for(ms(400)));
    held.iter().for_each(|(stream, _)| stream.ping());
}

#[test]
fn rebalance_leaves_connections_that_were_placed_by_load() {
    let [a, b, _] = three();
    for (setting, limit) in [("load_factor = 1.1", ""), ("", "max_connections = 4")] {
        let config = |weight| {
            pool_of(
                &format!("rebalance = '50ms'\n{setting}"),
                &[(&a, limit), (&b, weight)],
            )
        };
        let lb = Balancer::start(&config(""));
        let busy = client_of(&lb, &["a"]);
        let held = [(); 10].map(|()| hold(&lb, busy));
        assert!(held.iter().any(|(_, name)| name == "b"));
        lb.reload(&config("weight = 0.9"));
        assert!(held[0].0.is_quiet_for(ms(400)));
        held.iter().for_each(|(stream, _)| stream.ping());
    }
}

#[test]
fn a_shorter_rebalance_speeds_up_one_under_way() {
    let [a, b, _] = three();
    let config =
        |time, weight| pool_of(&format!("rebalance = '{time}'"), &[(&a, ""), (&b, weight)]);
    let lb = Balancer::start(&config("1h", ""));
    let held = hold_all(&lb);
    lb.reload(&config("1h", "weight = 5"));
    lb.wait_log("rebalancing");
    lb.reload(&config("50ms", "weight = 5"));
    expect_moves(&lb, &held);
}

#[test]
fn undoing_a_change_calls_off_its_rebalance() {
    let [a, b, _] = three();
    let config = |weight| {
        pool_of(
            &format!("{UNCHECKED}\nrebalance = '3s'"),
            &[(&a, ""), (&b, weight)],
        )
    };
    let lb = Balancer::start(&config("weight = 0"));
    let held = hold_all(&lb);
    lb.reload(&config("weight = 100"));
    lb.wait_log("rebalancing");
    lb.reload(&config("weight = 0"));
    let live = || {
        held.iter()
            .filter(|(stream, _)| stream.is_quiet_for(ms(0)))
            .count()
    };
    std::thread::sleep(ms(200));
    let spared = live();
    assert!(spared > CLIENTS / 2, "only {spared} were spared");
    // Past the time at which the last one was due.
    std::thread::sleep(ms(3000));
    assert_eq!(live(), spared);
}

#[test]
fn an_ejection_closes_no_connection_by_default_nor_with_rebalance() {
    let [a, b, _] = three();
    for setting in ["", "rebalance = '50ms'"] {
        b.start();
        let lb = Balancer::start(&one_pool(&format!("{CHECKED_OFTEN}\n{setting}"), &[&a, &b]));
        let (stream, _) = hold(&lb, client_of(&lb, &["b"]));
        b.stop();
        wait_health(&lb, "b", "down");
        assert!(stream.is_quiet_for(ms(300)), "{setting}");
        stream.ping();
    }
}

#[test]
fn close_when_down_resets_the_connections_of_the_ejected_upstream_only() {
    let [a, b, c] = three();
    let pool = one_pool(
        &format!("{CHECKED_OFTEN}\nclose_when_down = true"),
        &[&a, &b, &c],
    );
    let lb = Balancer::start(&format!("workers = 3\n{pool}"));
    let (on_b, others): (Vec<_>, Vec<_>) =
        hold_all(&lb).into_iter().partition(|(_, name)| name == "b");
    b.stop();
    on_b.iter()
        .for_each(|(stream, _)| assert_eq!(stream.expect_reset(), b""));
    others.iter().for_each(|(stream, _)| stream.ping());
    eventually("b has seen them end", || b.open() == 0);
    eventually("they are counted", || {
        lb.status()["pools"][0]["closed"]["upstream-down"] == on_b.len()
    });
}
