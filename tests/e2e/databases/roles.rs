//! `role`, against servers whose answers the test decides.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use crate::balancer::{hold, pool_of, wait_health};
use crate::changes::write_unnoticed;
use crate::network::name_server::NameServer;
use crate::operate::state::{crash, drained, restart};
use crate::support::*;
use crate::upgrade::upgrade;

const PRIMARY: &str = "health = { check = 'redis', role = 'primary', interval = '20ms' }";
const REPLICA: &str = "health = { check = 'redis', role = 'replica', interval = '20ms' }";

#[derive(Clone, Copy)]
enum Says {
    Primary,
    Replica,
    Error,
}

/// It answers a check as Redis does. A client that sends `?` gets its name, and then an echo.
struct Server {
    backend: Backend,
    says: Arc<Mutex<Says>>,
}

impl Server {
    fn new(name: &'static str, says: Says) -> Self {
        let says = Arc::new(Mutex::new(says));
        let current = says.clone();
        let script = move |mut stream: TcpStream| {
            let mut request = [0; 64];
            while let length @ 1.. = stream.read(&mut request)? {
                let reply = match (&request[..length], *current.lock().unwrap()) {
                    (b"?", _) => break,
                    (_, Says::Error) => "-ERR out of order\r\n",
                    ([.., b'P', b'I', b'N', b'G', _, _], _) => "+PONG\r\n",
                    (_, Says::Primary) => "$11\r\nrole:master\r\n",
                    (_, Says::Replica) => "$10\r\nrole:slave\r\n",
                };
                stream.write_all(reply.as_bytes())?;
            }
            writeln!(stream, "{name}")?;
            echo(stream)
        };
        let backend = Backend::script(script).called(name);
        Self { backend, says }
    }

    fn say(&self, says: Says) {
        *self.says.lock().unwrap() = says;
    }
}

fn config(settings: &str, [a, b]: &[Server; 2]) -> String {
    one_pool(settings, &[&a.backend, &b.backend])
}

fn pair(a: Says, b: Says) -> [Server; 2] {
    [Server::new("a", a), Server::new("b", b)]
}

#[track_caller]
fn session(lb: &Balancer, n: usize, expected: &str) -> TcpStream {
    let stream = connect_from(client(n), lb.address());
    stream.send("?");
    assert_eq!(stream.line(), expected);
    stream
}

#[track_caller]
fn sessions(lb: &Balancer, expected: &str) -> Vec<TcpStream> {
    (0..8).map(|n| session(lb, n, expected)).collect()
}

#[track_caller]
fn expect_refused(lb: &Balancer) {
    connect(lb.address()).expect_closed();
}

#[test]
fn a_replica_is_on_standby_which_is_no_fault() {
    let servers = pair(Says::Replica, Says::Primary);
    let lb = Balancer::start(&config(PRIMARY, &servers));
    sessions(&lb, "b");
    assert_eq!(lb.upstream("a")["health"], "standby");
    assert_eq!(lb.status()["pools"][0]["in_use"], "b");
    assert_eq!(lb.which(&["--live"], ["192.0.2.7"]), ["b"]);
    let levels = Vec::from_iter(lb.lines().iter().map(|line| line.field("level")));
    assert!(
        levels
            .iter()
            .all(|level| level.eq_ignore_ascii_case("info"))
    );
}

#[test]
fn a_demotion_closes_connections_and_no_client_goes_to_a_replica() {
    let servers = pair(Says::Primary, Says::Replica);
    let lb = Balancer::start(&config(PRIMARY, &servers));
    let open = sessions(&lb, "a");
    servers[0].say(Says::Replica);
    open.iter().for_each(|stream| drop(stream.expect_reset()));
    lb.wait_log_with("pool down", &[("clients", "refused")]);
    expect_refused(&lb);
    servers[1].say(Says::Primary);
    lb.wait_log("pool up");
    sessions(&lb, "b");
}

#[test]
fn a_failed_check_closes_nothing_until_another_takes_over() {
    let servers = pair(Says::Primary, Says::Replica);
    let lb = Balancer::start(&config(PRIMARY, &servers));
    let open = sessions(&lb, "a");
    servers[0].say(Says::Error);
    wait_health(&lb, "a", "down");
    expect_refused(&lb);
    open.iter().for_each(Peer::ping);

    servers[1].say(Says::Primary);
    lb.wait_log_with("upstream in use", &[("upstream", "b")]);
    let _first = session(&lb, 0, "b");
    assert_eq!(lb.upstream("a")["connections_open"], 0);
    open.iter().for_each(|stream| drop(stream.expect_reset()));
}

#[test]
fn of_two_primaries_the_one_in_use_stays_through_a_reload_and_an_upgrade() {
    let servers = pair(Says::Replica, Says::Primary);
    let lb = Balancer::start(&config(PRIMARY, &servers));
    let open = sessions(&lb, "b");
    servers[0].say(Says::Primary);
    let line = lb.wait_log_with("several primaries", &[("in_use", "b")]);
    assert!(line.field("level").eq_ignore_ascii_case("error"));
    assert_eq!(
        lb.status()["pools"][0]["primaries"],
        serde_json::json!(["a", "b"])
    );
    sessions(&lb, "b");
    lb.reload(&config(&format!("{PRIMARY}\nattempts = 5"), &servers));
    sessions(&lb, "b");
    upgrade(&lb);
    sessions(&lb, "b");
    open.iter().for_each(Peer::ping);
    servers[0].say(Says::Replica);
    lb.wait_log("one primary again");
}

#[test]
fn neither_a_retry_nor_an_overflow_reaches_a_second_primary() {
    let [a, b] = pair(Says::Primary, Says::Primary);
    let settings = format!(
        "{}\nqueue_timeout = '0s'",
        PRIMARY.replace("'20ms'", "'1h', fall = 99")
    );
    let upstreams = [(&a.backend, "max_connections = 1"), (&b.backend, "")];
    let lb = Balancer::start(&pool_of(&settings, &upstreams));
    let only = session(&lb, 0, "a");
    expect_refused(&lb);
    drop(only);
    eventually("it has room", || lb.upstream("a")["connections_open"] == 0);
    a.backend.stop();
    expect_refused(&lb);
    assert_eq!(lb.upstream("b")["connections_total"], 0);
}

#[test]
fn an_upgrade_that_brings_the_role_closes_the_connections_to_the_replica() {
    let servers = pair(Says::Primary, Says::Replica);
    let lb = Balancer::start(&config("balance = 'round-robin'", &servers));
    let [on_a, on_b] = ["a", "b"].map(|name| session(&lb, 0, name));
    let _writer = crate::changes::write_unnoticed(&lb, &config(PRIMARY, &servers));
    upgrade(&lb);
    on_b.expect_reset();
    on_a.ping();
}

#[test]
fn a_promoted_replica_leaves_the_pool_of_replicas() {
    let servers = pair(Says::Primary, Says::Replica);
    let lb = Balancer::start(&config(REPLICA, &servers));
    let open = sessions(&lb, "b");
    servers[1].say(Says::Primary);
    open.iter().for_each(|stream| drop(stream.expect_reset()));
    expect_refused(&lb);
}

#[test]
fn first_fails_over_in_order_with_backups_last_and_fails_back() {
    let [spare, a, b] = ["spare", "a", "b"].map(Backend::named);
    let upstreams = [(&spare, "backup = true"), (&a, ""), (&b, "")];
    let lb = Balancer::start(&pool_of(
        "balance = 'first'\nhealth.interval = '20ms'",
        &upstreams,
    ));
    let expect = |name| (0..8).for_each(|n| assert_eq!(who(client(n), lb.address()), name));
    assert_eq!(lb.which(&["--order"], ["any"]), ["a\tb\tspare"]);
    expect("a");
    a.stop();
    expect("b");
    b.stop();
    expect("spare");
    wait_health(&lb, "a", "down");
    let (on_spare, _) = hold(&lb, client(0));
    lb.skip_log();
    a.start();
    wait_health(&lb, "a", "up");
    expect("a");
    on_spare.ping();
}

#[test]
fn without_failback_the_one_in_use_stays_until_it_is_drained() {
    let (a, b) = (Backend::refusing("a"), Backend::named("b"));
    let settings = "balance = 'first'\nfailback = false\nhealth.interval = '20ms'";
    let lb = Balancer::start(&one_pool(settings, &[&a, &b]));
    let in_use = || who(client(0), lb.address());
    a.start();
    wait_health(&lb, "a", "up");
    assert_eq!(in_use(), "b");
    lb.reload(&one_pool(&format!("{settings}\nattempts = 5"), &[&a, &b]));
    upgrade(&lb);
    assert_eq!(in_use(), "b");
    lb.run(["drain", "b"]).success();
    lb.run(["enable", "b"]).success();
    assert_eq!(in_use(), "a");
}

const RARELY: &str = "health = { check = 'redis', role = 'primary', interval = '1h' }";

#[test]
fn news_of_one_server_has_the_others_checked_at_once() {
    for checked in ["a", "b"] {
        let servers = pair(Says::Primary, Says::Replica);
        let lb = Balancer::start(&config(RARELY, &servers));
        servers[0].say(Says::Replica);
        servers[1].say(Says::Primary);
        lb.run(["enable", checked, "--wait"]).success();
        lb.wait_log_with("upstream in use", &[("upstream", "b")]);
        sessions(&lb, "b");
        assert!(lb.logged("several primaries").is_empty());
    }
}

#[test]
fn a_dial_to_the_former_primary_does_not_hold_up_the_takeover() {
    let servers = pair(Says::Primary, Says::Replica);
    let health =
        "health = { check = 'redis', role = 'primary', interval = '200ms', timeout = '500ms' }";
    let lb = Balancer::start(&config(
        &format!("{health}\nconnect_timeout = '1h'"),
        &servers,
    ));
    servers[0].backend.silence();
    let dialling = connect(lb.address());
    dialling.send("?");
    servers[1].say(Says::Primary);
    assert_eq!(dialling.line(), "b");
}

#[test]
fn pools_of_the_same_servers_keep_their_own_connections_and_drains_when_renamed() {
    let servers = pair(Says::Primary, Says::Replica);
    let file = |write: &str, read: &str| {
        let pool = |health, name| config(health, &servers).replace("web", name);
        format!(
            "state_dir = 'state'\n{}{}",
            pool(PRIMARY, write),
            pool(REPLICA, read)
        )
    };
    let lb = Balancer::start(&file("rw", "ro"));
    let open = session(&lb, 0, "a");
    lb.run(["drain", "a", "--pool", "ro"]).success();
    lb.reload(&file("one", "two"));
    assert_eq!(drained(&lb), ["two/a"]);
    let _writer = write_unnoticed(&lb, &file("write", "read"));
    upgrade(&lb);
    assert_eq!(drained(&lb), ["read/a"]);
    open.ping();
    crash(&lb);
    lb.save(&file("first", "second"));
    assert_eq!(drained(&restart(&lb)), ["second/a"]);
}

#[test]
fn of_two_primaries_the_server_in_use_stays_when_their_names_are_swapped() {
    let servers = pair(Says::Primary, Says::Primary);
    let file = |[a, b]: [&str; 2]| {
        let upstream = |name, server: &Server| {
            format!("{{ name = '{name}', address = '{}' }}", server.backend)
        };
        let upstreams = format!(
            "[{}, {}]",
            upstream(a, &servers[0]),
            upstream(b, &servers[1])
        );
        format!(
            "state_dir = 'state'\n{}",
            one_pool(PRIMARY, &[]).replace("[]", &upstreams)
        )
    };
    let lb = Balancer::start(&file(["x", "y"]));
    let open = sessions(&lb, "a");
    lb.reload(&file(["y", "x"]));
    sessions(&lb, "a");
    open.iter().for_each(Peer::ping);
    lb.run(["enable", "x"]).success();
    crash(&lb);
    lb.save(&file(["x", "y"]));
    sessions(&restart(&lb), "a");
}

#[test]
fn the_saved_primary_outlasts_a_start_without_dns() {
    let (dns, servers) = (NameServer::start(), pair(Says::Replica, Says::Primary));
    dns.set("db.test", &["127.0.0.1"]);
    let file =
        config(PRIMARY, &servers).replace("{ address = \"127.0.0.1:", "{ address = \"db.test:");
    let lb = Balancer::start(&format!(
        "state_dir = 'state'\ndns.servers = ['{}']\n{file}",
        dns.address()
    ));
    session(&lb, 0, "b");
    lb.run(["enable", "b"]).success();
    crash(&lb);
    servers[0].say(Says::Primary);
    dns.fail_names(&["db.test"]);
    let without = restart(&lb);
    without.wait_log("pool down");
    without.run(["enable", "b"]).success();
    crash(&without);
    dns.fail_names(&[]);
    sessions(&restart(&lb), "b");
}
