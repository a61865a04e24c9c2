//! `check --probe`.

use std::fs;

use super::words_of;
use crate::network::name_server::{Machines, NameServer};
use crate::network::pool_of;
use crate::support::*;

fn probe(config: &str) -> Output {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lb.toml"), config).unwrap();
    ringlb(["check", "--probe"]).cwd(&folder).run()
}

#[test]
fn it_checks_each_upstream_once_and_fails_only_if_a_pool_would_have_none() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let text = probe(&one_pool(SEEN_CHECK, &[&a, &b])).success();
    assert!(text.contains("pool web: 1 of 2 up"), "{text}");
    assert_eq!(words_of(&text, "a ")[1..], ["up", &a.to_string()]);
    assert_eq!(
        words_of(&text, "b ")[1..],
        ["down", &b.to_string(), "connection", "refused"]
    );
    assert_eq!(a.accepted(), 1);

    let idle = format!("{}, {}", a.upstream("weight = 0"), b.upstream(""));
    let error = probe(&pool_of("", &idle)).failure(1);
    assert!(
        error.contains("pool web would have no upstream up"),
        "{error}"
    );
    let text = probe(&one_pool(UNCHECKED, &[&b])).success();
    assert_eq!(words_of(&text, "b ")[1], "unchecked");
}

#[test]
fn it_resolves_names_and_gives_each_address_a_verdict() {
    let (dns, machines) = (NameServer::start(), Machines::at(&["127.0.0.2"]));
    let port = machines.port();
    dns.set("two.test", &["127.0.0.2", "127.0.0.3"]);
    let run = |upstreams: &str| {
        let pool = pool_of("", &upstreams.replace('#', &port.to_string()));
        probe(&format!("dns.servers = ['{}']\n{pool}", dns.address()))
    };
    let text = run("'two.test.:#', 'gone.test.:#'").success();
    let has = |words: [&str; 2]| {
        text.lines()
            .any(|line| words.iter().all(|w| line.contains(w)))
    };
    assert!(
        has([" up ", "127.0.0.2:"]) && has([" down ", "127.0.0.3:"]),
        "{text}"
    );
    assert!(has(["gone.test", "lookup failed"]), "{text}");

    let text = run("{ discover = 'two.test.:#' }").success();
    assert_eq!(words_of(&text, "127.0.0.2:")[1], "up");
    let output = run("{ discover = 'gone.test.:#' }");
    assert!(output.stdout.contains("lookup failed"), "{}", output.stdout);
    output.failure(1);
}

#[test]
fn it_runs_any_number_of_commands_and_keeps_their_arguments_secret() {
    let upstreams = Vec::from_iter((0..40).map(|n| format!("'unix:{n}'")));
    let health = "health = { check = 'command', timeout = '20s', interval = '1m', \
                  command = ['sh', '-c', 'echo no $0; exit 1', 'made-up'] }";
    let output = probe(&pool_of(health, &upstreams.join(",")));
    assert_eq!(
        output.stdout.matches("no ***").count(),
        40,
        "{}",
        output.stdout
    );
    output.failure(1);
}
