//! What a client sees when its upstream does not take it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use super::*;

#[test]
fn a_refused_client_goes_to_the_next_upstream_in_its_order() {
    let [a, b, c] = three();
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a, &b, &c]));
    b.stop();
    assert_eq!(reached(&lb), predicted(&lb, &["--down", "b"]));
}

#[test]
fn the_next_upstream_gets_the_bytes_read_so_far_exactly_once() {
    let (refusing, silent, last) = (
        Backend::refusing("a"),
        Backend::silent("b"),
        Backend::named("c"),
    );
    for balance in ["sni", "client-ip"] {
        let settings = format!("{UNCHECKED}\nbalance = '{balance}'\nconnect_timeout = '300ms'");
        let lb = Balancer::start(&one_pool(&settings, &[&refusing, &silent, &last]));
        let opening = [Hello::nameless().padding(3000).bytes(), b"early".into()].concat();
        let start = Instant::now();
        let stream = connect_from(client_of(&lb, &["a", "b"]), lb.address());
        stream.send(&opening);
        stream.finish();
        assert_eq!(stream.line(), "c");
        assert_eq!(stream.rest(), opening);
        assert!(start.elapsed() >= ms(300));
        assert_eq!(lb.status()["pools"][0]["retries"], 2);
    }
}

#[test]
fn attempts_bounds_the_connects_that_time_out() {
    let (a, b, c) = (
        Backend::silent("a"),
        Backend::silent("b"),
        Backend::named("c"),
    );
    let config = |attempts| {
        let settings = format!("{UNCHECKED}\nattempts = {attempts}\nconnect_timeout = '300ms'");
        one_pool(&settings, &[&a, &b, &c])
    };
    let lb = Balancer::start(&config(2));
    let unlucky = client_of(&lb, &["a", "b"]);
    connect_from(unlucky, lb.address()).expect_closed();
    wait_refusal(&lb, "connect-failed");
    assert_eq!(c.accepted(), 0);

    lb.reload(&config(3));
    assert_eq!(who(unlucky, lb.address()), "c");
}

#[test]
fn refusals_use_no_attempt_but_sixteen_upstreams_are_the_most() {
    let backends: Vec<_> = (0..20)
        .map(|n| Backend::refusing(&format!("n{n}")))
        .collect();
    let settings = format!("{UNCHECKED}\nattempts = 1");
    let lb = Balancer::start(&one_pool(&settings, &backends.iter().collect::<Vec<_>>()));
    let order = lb.which(&["--order"], [client(0)]).remove(0);
    let order: Vec<_> = order.split('\t').collect();
    let start = |place: usize| backends[order[place][1..].parse::<usize>().unwrap()].start();

    start(16);
    connect_from(client(0), lb.address()).expect_closed();
    start(15);
    assert_eq!(who(client(0), lb.address()), order[15]);
}

#[test]
fn when_all_are_down_they_are_tried_in_ring_order() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::refusing);
    let lb = Balancer::start(&one_pool(
        &format!("{CHECKED_ONCE}\nhealth.rise = 100"),
        &[&a, &b, &c],
    ));
    connect(lb.address()).expect_closed();
    a.start();
    c.start();
    assert_eq!(reached(&lb), predicted(&lb, &["--down", "b"]));
    assert_eq!(
        lb.upstream("a")["health"],
        "down",
        "only probes bring an upstream back"
    );
}

#[test]
fn when_all_are_down_clients_can_be_rejected() {
    let a = Backend::refusing("a");
    let lb = Balancer::start(&one_pool(
        &format!("{CHECKED_ONCE}\nwhen_all_down = 'reject'"),
        &[&a],
    ));
    a.start();
    connect(lb.address()).expect_closed();
    wait_refusal(&lb, "no-upstream");
    assert_eq!(a.accepted(), 0);
}

#[test]
fn an_upstream_at_weight_zero_is_not_even_a_last_resort() {
    let (a, b) = (Backend::refusing("a"), Backend::named("b"));
    let lb = Balancer::start(&pool_of("", &[(&a, ""), (&b, "weight = 0")]));
    connect(lb.address()).expect_closed();
}

#[test]
fn killing_one_of_three_under_load_fails_nobody_and_moves_only_its_clients() {
    let [a, b, c] = three();
    let lb = Balancer::start(&format!(
        "workers = 2\n{}",
        one_pool(CHECKED_OFTEN, &[&a, &b, &c])
    ));
    let (home, away) = (predicted(&lb, &[]), predicted(&lb, &["--down", "b"]));
    let address = lb.address();

    #[derive(Clone, Copy, Debug, PartialEq)]
    enum Phase {
        Alive,
        Dying,
        Dead,
        Returning,
        Back,
        Over,
    }
    let phase = std::sync::Mutex::new(Phase::Alive);
    let now = || *phase.lock().unwrap();
    let made = AtomicUsize::new(0);
    let stream_of_clients = || {
        let give_up = Instant::now() + 2 * PATIENCE;
        while now() != Phase::Over && Instant::now() < give_up {
            let n = made.fetch_add(1, Ordering::SeqCst) % CLIENTS;
            let (before, outcome, after) = (now(), try_who(client(n), address), now());
            let allowed = match (before, after) {
                (Phase::Alive | Phase::Dying, _) if home[n] == "b" && after != Phase::Alive => {
                    continue;
                }
                (Phase::Dead, Phase::Dead) => [&away[n]; 2],
                (Phase::Dead | Phase::Returning, _) => [&away[n], &home[n]],
                _ => [&home[n]; 2],
            };
            let fine = outcome.as_ref().is_ok_and(|name| allowed.contains(&name));
            assert!(fine, "client {n} got {outcome:?} while b was {before:?}");
            std::thread::sleep(ms(1));
        }
    };
    let enter = |next| *phase.lock().unwrap() = next;
    let let_all_connect = || {
        let target = made.load(Ordering::SeqCst) + 2 * CLIENTS;
        eventually("every client has connected", || {
            made.load(Ordering::SeqCst) > target
        });
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(stream_of_clients);
        }
        let_all_connect();
        enter(Phase::Dying);
        b.kill();
        enter(Phase::Dead);
        wait_health(&lb, "b", "down");
        let_all_connect();
        enter(Phase::Returning);
        b.start();
        wait_health(&lb, "b", "up");
        enter(Phase::Back);
        let_all_connect();
        enter(Phase::Over);
    });
    assert_eq!(lb.logged("upstream down").len(), 1);
}

#[test]
fn a_backup_serves_only_while_no_other_upstream_is_up() {
    let [a, b, spare] = ["a", "b", "spare"].map(Backend::named);
    let lb = Balancer::start(&pool_of(
        CHECKED_OFTEN,
        &[(&a, ""), (&b, ""), (&spare, "backup = true")],
    ));
    assert_eq!(count(&reached(&lb), "spare"), 0);
    a.stop();
    assert_eq!(count(&reached(&lb), "b"), CLIENTS);
    b.stop();
    // From the first client on, which comes before any check has noticed.
    assert_eq!(count(&reached(&lb), "spare"), CLIENTS);
    wait_health(&lb, "a", "down");
    wait_health(&lb, "b", "down");
    a.start();
    wait_health(&lb, "a", "up");
    assert_eq!(count(&reached(&lb), "a"), CLIENTS);
}

#[test]
fn every_way_of_balancing_retries_on_another_upstream() {
    let (a, b, c) = (
        Backend::refusing("a"),
        Backend::refusing("b"),
        Backend::named("c"),
    );
    for setting in [
        "balance = 'round-robin'",
        "balance = 'least-connections'",
        "load_factor = 1.0",
    ] {
        let lb = Balancer::start(&one_pool(&format!("{UNCHECKED}\n{setting}"), &[&a, &b, &c]));
        let held: Vec<_> = (0..12).map(|n| hold(&lb, client(n))).collect();
        assert!(held.iter().all(|(_, name)| name == "c"), "{setting}");
        assert_eq!(lb.upstream("a")["connections_open"], 0, "{setting}");
    }
}
