//! `drain` and `enable`.

use std::collections::BTreeSet;
use std::net::TcpStream;

use super::{NO_CHECKS, words_of};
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
    lb.wait_log_with("upstream drained", &[("pool", "web"), ("upstream", "a")]);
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
