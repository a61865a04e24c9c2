//! `reply_timeout`, `greeting_timeout` and `retry_for`.

use std::time::Instant;

use super::*;

#[test]
fn an_upstream_that_does_not_reply_in_time_loses_its_client() {
    with_each_change("reply_timeout = '1s'", |pair| {
        let (hello, start) = (hello(), Instant::now());
        let (client, frozen) = pair.open(&hello);
        pair.change();
        pair.second_serves(&client, &hello);
        assert!(start.elapsed() >= ms(1000));
        frozen.expect_reset();
        pair.expect_counts(1, 0);
    });
}

#[test]
fn replies_that_came_in_time_count_although_the_balancer_was_held_up() {
    let pair = Pair::new("", "reply_timeout = '3s'", Change::None);
    let waiting = Vec::from_iter((0..150).map(|_| pair.open(REQUEST)));
    pair.lb.signal(Signal::STOP);
    waiting.iter().for_each(|(_, server)| server.send("reply"));
    std::thread::sleep(ms(3100));
    pair.lb.signal(Signal::CONT);
    waiting.iter().for_each(|(c, _)| c.expect_bytes("reply"));
}

#[test]
fn reply_timeout_runs_from_the_clients_first_bytes_to_the_upstreams() {
    with_each_change("reply_timeout = '1s'", |pair| {
        let (silent, _first) = pair.open(b"");
        let (answered, server) = pair.open(REQUEST);
        converse(&answered, &server);
        pair.change();
        assert!(silent.is_quiet_for(ms(1200)));
        converse(&answered, &server);

        // A request may not be repeated, so this is the end.
        silent.send(REQUEST);
        silent.expect_reset();
        pair.expect_closed("first", "reply-timeout");
        pair.expect_counts(0, 1);
        assert_eq!(pair.second.accepted(), 0);
    });
}

#[test]
fn an_upstream_that_does_not_greet_in_time_loses_its_client() {
    with_each_change("greeting_timeout = '1s'", |pair| {
        let (client, _frozen) = pair.open(b"");
        pair.change();
        pair.second_serves(&client, b"");
        pair.expect_counts(1, 0);
    });
}

#[test]
fn timeouts_count_towards_attempts() {
    for (attempts, last) in [(1, "first"), (2, "second")] {
        let settings = format!("greeting_timeout = '100ms'\nattempts = {attempts}");
        let pair = Pair::new("", &settings, Change::None);
        connect(pair.lb.address()).expect_reset();
        pair.expect_closed(last, "greeting-timeout");
        pair.expect_counts(0, 1);
    }
}

#[test]
fn a_client_outlasts_a_restart_of_every_upstream() {
    for when_all_down in ["try", "reject"] {
        let settings = format!("retry_for = '1h'\nwhen_all_down = '{when_all_down}'");
        with_each_change(&settings, |pair| {
            pair.first.stop();
            pair.second.stop();
            let client = connect(pair.lb.address());
            client.send(REQUEST);
            eventually("it has been through two rounds", || {
                pair.lb.upstream("second")["connect_failures"].as_u64() > Some(1)
            });
            pair.change();
            pair.second.start();
            pair.second_serves(&client, REQUEST);
        });
    }
}

#[test]
fn retry_for_also_outlasts_upstreams_that_hang_up() {
    with_each_change("retry_for = '1h'", |pair| {
        let hello = hello();
        pair.second.stop();
        let (client, server) = pair.open(&hello);
        pair.first.stop();
        drop(server);
        eventually("it has been through a round", || {
            pair.lb.upstream("first")["connect_failures"] != 0
        });
        pair.change();
        pair.second.start();
        pair.second_serves(&client, &hello);
        pair.expect_counts(1, 0);
    });
}

#[test]
fn retry_for_runs_out_and_lets_go_of_a_client_that_leaves() {
    with_each_change("retry_for = '1s'", |pair| {
        pair.first.stop();
        pair.second.stop();
        let start = Instant::now();
        let [stays, leaves] = [(); 2].map(|()| connect(pair.lb.address()));
        eventually("both wait", || {
            pair.lb.upstream("second")["connect_failures"].as_u64() > Some(1)
        });
        leaves.reset();
        pair.change();
        stays.expect_reset();
        assert!(start.elapsed() >= ms(990));
        let refused = || pair.lb.status()["listeners"][0]["refused"].clone();
        eventually("both are counted", || {
            refused()["connect-failed"] == 1 && refused()["client-left"] == 1
        });
    });
}
