//! What `status` says of problems, its flags, and how it fits a terminal.

use super::terminal::Terminal;
use super::{NO_CHECKS, QUICK_CHECKS, words_of};
use crate::network::name_server::{Machines, NameServer};
use crate::network::pool_of;
use crate::support::program::send_signal;
use crate::support::*;

/// What `status --check` prints, on one line.
fn problems(lb: &Balancer) -> String {
    let text = lb.run(["status", "--check"]).stdout;
    Vec::from_iter(text.split_whitespace()).join(" ")
}

#[test]
fn check_fails_for_an_outage_or_a_rejected_file_and_pool_narrows_it() {
    let (a, b, db) = (
        Backend::named("a"),
        Backend::refusing("b"),
        Backend::named("db"),
    );
    let config = one_pool(QUICK_CHECKS, &[&a, &b])
        + &format!("[pool.db]\nupstreams = [{}]", db.upstream(""));
    let lb = Balancer::start(&config);
    let check = |flags: &[&str]| lb.run(["status", "--check"].iter().chain(flags));
    assert!(check(&[]).success().starts_with("DOWN"));

    lb.run(["drain", "db"]).success();
    assert!(check(&[]).failure(1).contains("pool db has no upstream"));
    assert!(problems(&lb).starts_with("OUTAGE db: "));
    check(&["--json", "--pool", "db"]).failure(1);
    let web = check(&["--json", "--pool", "web"]).json();
    assert_eq!(web["pools"].as_array().unwrap().len(), 1);
    assert!(!web.to_string().contains("upstream drained"));
    let text = lb.run(["status", "--pool", "db"]).success();
    assert!(text.contains("pool db") && !text.contains("web"), "{text}");
    assert!(check(&["--pool", "weeb"]).failure(1).contains("`web`"));
    check(&["--watch"]).failure(2);

    lb.run(["enable", "db"]).success();
    check(&[]).success();
    lb.reload_rejected("nonsense");
    assert!(check(&["--pool", "web"]).failure(1).contains("rejected"));
}

#[test]
fn an_outage_says_what_clients_get() {
    let a = Backend::refusing("a");
    let lb = Balancer::start(&one_pool("", &[&a]));
    for (settings, clients) in [
        (
            "attempts = 2",
            "are tried on the upstreams that are down, and refused if none answers",
        ),
        ("when_all_down = 'reject'", "are refused"),
        (
            "when_all_down = 'reject'\nretry_for = '5s'",
            "wait up to 5s for one, and are then refused",
        ),
    ] {
        lb.reload(&one_pool(settings, &[&a]));
        let said = problems(&lb);
        assert!(
            said.contains(&format!("new clients {clients} DOWN")),
            "{said}"
        );
    }
    assert_eq!(lb.status()["pools"][0]["outage"]["clients"], "refused");
}

#[test]
fn a_mass_failure_takes_one_line_and_shares_are_of_the_clients_that_moved() {
    let (live, dead) = (Backend::named("live"), Backend::refusing("dead"));
    let entry = |name: String, at: &Backend, weight| {
        format!("{{ name = '{name}', address = '{at}', weight = {weight} }}")
    };
    let pool = |weights: &[u8], down| {
        let up = weights
            .iter()
            .zip('a'..)
            .map(|(&weight, name)| entry(name.into(), &live, weight));
        let down = (0..down).map(|n| entry(format!("x{n}"), &dead, 1));
        pool_of("", &Vec::from_iter(up.chain(down)).join(","))
    };
    let lb = Balancer::start(&pool(&[1, 3], 1));
    let said = problems(&lb);
    assert!(
        said.ends_with("its clients went 75% to b, 25% to a"),
        "{said}"
    );

    lb.reload(&pool(&[1; 8], 30));
    let said = problems(&lb);
    assert!(
        said.starts_with("DOWN web: 30 of 38 upstreams, for "),
        "{said}"
    );
    assert!(
        said.ends_with(": connection refused their clients are spread over the other 8"),
        "{said}"
    );
}

#[test]
fn one_address_that_is_down_is_named() {
    let (dns, machines) = (NameServer::start(), Machines::at(&["127.0.0.2"]));
    dns.set("two.test", &["127.0.0.2", "127.0.0.3"]);
    let (port, servers) = (
        machines.port(),
        format!("dns.servers = ['{}']\n", dns.address()),
    );
    let lb = Balancer::start(
        &(servers
            + &pool_of(
                "",
                &format!("{{ name = 'a', address = 'two.test.:{port}' }}"),
            )),
    );
    let expected = format!("ADDRESS web: a is down at 127.0.0.3:{port}: connection refused");
    eventually(&expected, || problems(&lb).starts_with(&expected));
    let text = lb.run(["status"]).success();
    assert!(
        text.contains(&format!("127.0.0.2:{port}, 127.0.0.3:{port} (down)")),
        "{text}"
    );
}

#[test]
fn a_narrow_terminal_gets_whole_names_addresses_and_reasons() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b-with-a-long-name"));
    let lb = Balancer::start(&one_pool("", &[&a, &b]));
    for (flags, columns) in [
        (&["status"][..], 80),
        (&["status", "--watch"], 80),
        (&["status"], 40),
    ] {
        let text = Terminal::run(lb.command(flags), columns).wait_for("max_connections");
        assert!(
            text.lines().all(|line| line.len() <= columns.into()),
            "{text}"
        );
        let table = text
            .split("UPSTREAM")
            .nth(1)
            .unwrap()
            .split("AGO")
            .next()
            .unwrap();
        assert_eq!(words_of(table, "b-with-a-long-name")[1], "down");
        for whole in [&a.to_string(), &b.to_string(), "connection refused"] {
            assert!(table.contains(whole), "{text}");
        }
    }
}

#[test]
fn q_or_a_signal_ends_a_watch_and_leaves_the_terminal_as_it_was() {
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&Backend::named("a")]));
    for signal in [None, Some(Signal::INT), Some(Signal::TERM)] {
        let mut terminal = Terminal::run(lb.command(["status", "--watch"]), 80);
        terminal.wait_for("q quits");
        assert!(!terminal.echoes());
        match signal {
            Some(signal) => send_signal(terminal.child.id(), signal).unwrap(),
            None => terminal.press("xq"),
        }
        assert_eq!(
            terminal.exit_code(),
            Some(signal.map_or(0, |s| 128 + s.as_raw()))
        );
        assert!(terminal.echoes());
    }
}

#[test]
fn long_output_ends_with_the_worst_problem() {
    let upstreams =
        Vec::from_iter((0..60).map(|n| format!("{{ name = 'n{n}', address = 'unix:{n}' }}")));
    let lb = Balancer::start(&pool_of(NO_CHECKS, &upstreams.join(",")));
    let last_line = || {
        lb.run(["status"])
            .success()
            .lines()
            .last()
            .unwrap()
            .to_owned()
    };
    assert!(last_line().starts_with("OK "));
    lb.run(["drain", "n1"]).success();
    lb.run(["drain", "n2"]).success();
    assert_eq!(
        last_line(),
        "DRAINED   web: n1, with 0 connections left (and 1 more at the top)"
    );
}
