//! `drain` and `enable`.

use std::collections::BTreeSet;
use std::net::TcpStream;

use super::{NO_CHECKS, QUICK_CHECKS, words_of};
use crate::support::*;

fn reached(lb: &Balancer) -> Vec<String> {
    let names = BTreeSet::from_iter((0..24).map(|n| who(client(n), lb.address())));
    names.into_iter().collect()
}

fn open_to(name: &str, lb: &Balancer) -> TcpStream {
    let mut streams = (0..100).map(|n| connect_from(client(n), lb.address()));
    streams.find(|stream| stream.line() == name).unwrap()
}

#[test]
fn a_drain_stops_new_connections_keeps_old_ones_and_outlives_reloads() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let config = one_pool(NO_CHECKS, &[&a, &b]);
    let lb = Balancer::start(&config);
    let old = open_to("a", &lb);

    let said = lb.run(["drain", "a"]).success();
    assert_eq!(said, "drained a in web: 1 connection left\n");
    let fields = [("pool", "web"), ("upstream", "a"), ("serving", "1")];
    lb.wait_log_with("upstream drained", &fields);
    assert_eq!(reached(&lb), ["b"]);

    lb.reload(&config.replace(&a.upstream(""), &a.upstream("weight = 2")));
    lb.run(["reload"]).success();
    assert_eq!(reached(&lb), ["b"]);
    assert_eq!(lb.which(&["--live", "--order"], [client(0)]), ["b"]);
    let text = lb.run(["status"]).success();
    assert_eq!(words_of(&text, "a ")[1], "drained");
    assert!(
        text.contains("with 1 connection left") && text.contains("its clients went to b\n"),
        "{text}"
    );
    old.ping();

    assert_eq!(lb.run(["enable", "a"]).success(), "enabled a in web\n");
    lb.wait_log_with("upstream enabled", &[("upstream", "a")]);
    assert_eq!(reached(&lb), ["a", "b"]);
}

#[test]
fn waiting_counts_down_and_ends_with_the_last_connection() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a, &b]));
    let [first, second] = [(); 2].map(|()| open_to("a", &lb));
    let wait = Program::start(lb.command(["drain", "a", "--wait"]));
    for (said, stream) in [("2 connections left", first), ("1 connection left", second)] {
        eventually(said, || wait.output().contains(said));
        assert!(program::is_alive(wait.pid()));
        drop(stream);
    }
    eventually("it ends", || !program::is_alive(wait.pid()));
    assert!(wait.output().ends_with("\n0 connections left\n"));
    lb.run(["drain", "a", "--wait"]).success();
}

#[test]
fn waiting_fails_if_the_drain_is_called_off() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a]));
    let _open = open_to("a", &lb);
    let wait = lb.command(["drain", "a", "--wait"]);
    let waiting = std::thread::spawn(|| wait.run());
    lb.wait_log("upstream drained");
    lb.run(["enable", "a"]).success();
    assert!(
        waiting
            .join()
            .unwrap()
            .failure(1)
            .contains("a was enabled again")
    );
}

#[test]
fn a_drain_covers_every_pool_with_that_name_unless_one_is_given() {
    let a = Backend::named("a");
    let second = one_pool(NO_CHECKS, &[&a]).replace("web", "api");
    let lb = Balancer::start(&(one_pool(NO_CHECKS, &[&a]) + &second));
    let drained =
        || [0, 1].map(|pool| lb.status()["pools"][pool]["upstreams"][0]["drained"] == true);

    assert!(lb.run(["drain", "a"]).success().contains("in api, web"));
    assert_eq!(drained(), [true, true]);
    lb.run(["enable", "a", "--pool", "web"]).success();
    assert_eq!(drained(), [true, false]);
}

#[test]
fn an_unknown_upstream_or_pool_is_named_and_stays_text() {
    let a = Backend::named("alpha");
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a]));
    assert!(lb.run(["drain", "alpah"]).failure(1).contains("alpah"));
    assert!(
        lb.run(["enable", "alpha", "--pool", "wbe"])
            .failure(1)
            .contains("wbe")
    );
    assert!(!lb.run(["drain", "\x1b[2J"]).failure(1).contains('\x1b'));
    assert_eq!(lb.upstream("alpha")["drained"], false);
}

#[test]
fn an_address_in_place_of_a_name_is_answered_with_the_name() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a, &b]));
    let said = |name: &str| lb.run(["drain", name]).failure(1);
    assert!(said(&b.to_string()).ends_with("that is the address of `b`\n"));
    assert!(said("127.0.0.1").ends_with("that is the address of `a`, `b`\n"));
}

#[test]
fn close_after_waits_and_then_resets_only_that_upstream_s_connections() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a, &b]));
    let [stays, other] = ["a", "b"].map(|name| open_to(name, &lb));
    let began = std::time::Instant::now();
    let said = lb.run(["drain", "a", "--close-after", "300ms"]).success();
    assert!(began.elapsed() >= ms(300));
    assert!(
        said.ends_with("\nclosed 1 connection\n0 connections left\n"),
        "{said}"
    );
    stays.expect_reset();
    other.ping();

    let wait = Program::start(lb.command(["drain", "b", "--close-after", "1h"]));
    eventually("it waits", || wait.output().contains("1 connection left"));
    crate::upgrade::upgrade(&lb);
    other.ping();
    drop(other);
    eventually("it ends early", || !program::is_alive(wait.pid()));
    assert!(
        wait.output()
            .ends_with("1 connection left\n0 connections left\n")
    );
}

#[test]
fn drain_and_enable_say_when_clients_are_left_without_an_upstream() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let lb = Balancer::start(&one_pool(QUICK_CHECKS, &[&a, &b]));
    let warnings = |args: [&str; 2]| lb.run(args).failure(0);
    assert!(!warnings(["drain", "b"]).contains("left in service"));
    assert!(warnings(["enable", "b"]).contains("it is down (connection refused)"));
    assert!(warnings(["drain", "a"]).contains("no healthy upstream of web is left in service"));
    lb.wait_log_with("upstream drained", &[("upstream", "a"), ("serving", "0")]);

    let wait = Program::start(lb.command(["enable", "b", "--wait"]));
    eventually("it waits", || wait.output().contains("it is down"));
    assert!(program::is_alive(wait.pid()));
    b.start();
    eventually("it ends", || !program::is_alive(wait.pid()));
    assert!(wait.output().ends_with("\nb is up\n"));
    lb.wait_log_with("upstream up", &[("healthy", "2/2"), ("serving", "1")]);
    assert_eq!(warnings(["enable", "a"]), "");
}

#[test]
fn enable_wait_trusts_no_verdict_from_before_a_restart_of_the_server() {
    let [a, b, idle] = ["a", "b", "idle"].map(Backend::named);
    let settings = "health = { interval = '300d', timeout = '10s', fall = 9 }";
    let upstreams = [(&a, ""), (&b, ""), (&idle, "weight = 0")];
    let lb = Balancer::start(&crate::balancer::pool_of(settings, &upstreams));
    assert!(
        lb.run(["enable", "a", "--wait"])
            .success()
            .ends_with("a is up\n")
    );
    assert!(
        lb.run(["enable", "idle", "--wait"])
            .failure(1)
            .contains("its weight is 0")
    );

    b.stop();
    let wait = lb.command(["enable", "b", "--wait"]);
    let waiting = std::thread::spawn(|| wait.run());
    eventually("a check fails", || lb.upstream("b")["checks_failed"] == 1);
    assert_eq!(lb.upstream("b")["health"], "up");
    lb.run(["drain", "b"]).success();
    assert!(
        waiting
            .join()
            .unwrap()
            .failure(1)
            .contains("b was drained again")
    );
}

#[test]
fn a_wait_that_loses_the_balancer_says_so_in_plain_words() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a]));
    let _open = connect(lb.address());
    eventually("it is connected", || {
        lb.upstream("a")["connections_open"] == 1
    });
    let drain = Program::start(lb.command(["drain", "a", "--close-after", "1h"]));
    eventually("it waits", || drain.output().contains("1 connection left"));
    super::state::crash(&lb);
    eventually("it gives up", || {
        drain.output().contains("nothing listens there")
    });
}
