//! `connections` and `close`.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};

use super::{NO_CHECKS, web, with_http, words_of};
use crate::support::*;
use crate::upgrade::upgrade;

#[track_caller]
pub fn listed(lb: &Balancer, filters: &[&str]) -> Vec<Value> {
    let answer = lb.run(["connections", "--json"].iter().chain(filters));
    answer.json()["connections"].as_array().unwrap().clone()
}

#[track_caller]
pub fn ids(lb: &Balancer, filters: &[&str]) -> Vec<u64> {
    let id = |connection: &Value| connection["id"].as_u64().unwrap();
    listed(lb, filters).iter().map(id).collect()
}

/// A connection from the `n`th client, and the name of the upstream that has greeted it.
fn open(lb: &Balancer, n: usize) -> (TcpStream, String) {
    let stream = connect_from(client(n), lb.address());
    let name = stream.line();
    (stream, name)
}

/// Waits until the only connection in `state` is that of `stream`, and closes it by its id.
#[track_caller]
fn close_in_state(lb: &Balancer, stream: &TcpStream, state: &str) -> Value {
    let address = stream.local_addr().unwrap().to_string();
    let found = eventually_some(state, || {
        let found = listed(lb, &["--client", &address]).pop();
        found.filter(|connection| connection["state"] == state)
    });
    let said = lb.run(["close", "--id", &found["id"].to_string()]);
    assert_eq!(said.success(), "closed 1 connection\n");
    stream.expect_reset();
    assert_eq!(listed(lb, &["--client", &address]), [] as [Value; 0]);
    found
}

#[test]
fn every_worker_is_listed_and_each_filter_narrows_it() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&format!("workers = 3\n{}", one_pool(NO_CHECKS, &[&a, &b])));
    let open = Vec::from_iter((0..12).map(|n| open(&lb, n)));
    // An upgrade spreads them evenly over the workers.
    upgrade(&lb);
    open[4].0.ping();

    let all = Vec::from_iter(1..=12);
    assert_eq!(ids(&lb, &[]), all);
    let mut fifth = listed(&lb, &["--client", "127.1.0.5"]).remove(0);
    let [age, idle] = ["age_seconds", "idle_seconds"].map(|name| fifth[name].take().as_f64());
    assert!(idle < age, "{idle:?} {age:?}");
    let expected = json!({
        "id": 5, "client": open[4].0.local_addr().unwrap(), "listener": lb.address(),
        "pool": "web", "upstream": open[4].1, "key": "127.1.0.5", "state": "relaying",
        "age_seconds": null, "idle_seconds": null, "bytes_sent": 4, "bytes_received": 6,
    });
    assert_eq!(fifth, expected);

    let on_a = Vec::from_iter((1..=12).filter(|&id| open[id as usize - 1].1 == "a"));
    let port = lb.address().port().to_string();
    for (filters, expected) in [
        (&["--client", "127.1.0.4/30"][..], &[4, 5, 6, 7][..]),
        (&["--id", "9,2", "--id", "99"], &[2, 9]),
        (&["--key", "::ffff:127.1.0.3"], &[3]),
        (&["--upstream", "a"], &on_a),
        (&["--upstream", &a.to_string()], &on_a),
        (&["--pool", "web", "--listener", &port], &all),
        (&["--listener", &lb.address().to_string()], &all),
        (&["--client", "127.1.0.4/30", "--id", "3,4"], &[4]),
        (&["--idle", "1h"], &[]),
        (&["--listener", "1"], &[]),
    ] {
        assert_eq!(ids(&lb, filters), expected, "{filters:?}");
    }
    let text = lb.run(["connections"]).success();
    assert_eq!(words_of(&text, "5 ")[2..4], ["web", &open[4].1]);
    let mistyped = lb.run(["connections", "--pool", "wbe"]);
    assert!(
        mistyped
            .stderr
            .contains("no pool `wbe`; did you mean `web`")
    );
    assert_eq!(mistyped.success(), "0 connections\n");

    let _later = self::open(&lb, 12);
    assert_eq!(ids(&lb, &["--client", "127.1.0.13"]), [13]);
}

#[test]
fn close_resets_both_ends_of_what_matches_and_nothing_else() {
    let backend = Backend::manual();
    let config = with_http(NO_CHECKS, &[&backend]);
    let lb = Balancer::start(&format!("log.connections = true\n{config}"));
    let [cut, spared] = [0, 1].map(|n| (connect_from(client(n), lb.address()), backend.accept()));

    assert!(lb.run(["close"]).failure(2).contains("--client"));
    assert!(lb.run(["close", "--idle", "5"]).failure(2).contains("unit"));
    lb.run(["close", "--client", "127.1.0"]).failure(2);
    let close = || lb.run(["close", "--client", "127.1.0.1"]).success();
    assert_eq!(close(), "closed 1 connection\n");
    cut.0.expect_reset();
    cut.1.expect_reset();
    assert_eq!(close(), "closed 0 connections\n");
    spared.0.send("on");
    spared.1.expect_bytes("on");

    lb.wait_log_with("connection closed", &[("reason", "operator"), ("id", "1")]);
    lb.wait_log_with("connections closed", &[("client", "127.1.0.1/32")]);
    let served = web::get(&lb, "/status.json").body;
    assert!(served.contains("connections closed") && !served.contains("127.1.0.1"));
}

#[test]
fn a_client_is_found_and_closed_at_every_step_before_its_relay() {
    let (full, silent) = (Backend::named("full"), Backend::silent("silent"));
    let [failing, next] = ["failing", "next"].map(|name| Backend::manual().called(name));
    next.silence();
    let pool = |name: &str, upstreams: &[String]| {
        format!(
            "[[listener.routes]]\nsni = '{name}.test'\npool = '{name}'\n[pool.{name}]\n\
             {NO_CHECKS}\nconnect_timeout = '1m'\nqueue_timeout = '1m'\nupstreams = [{}]\n",
            upstreams.join(", ")
        )
    };
    let lb = Balancer::start(&format!(
        "[[listener]]\naddress = '127.0.0.1:0'\nhello_timeout = '1m'\n{}{}{}",
        pool("full", &[full.upstream("max_connections = 1")]),
        pool("silent", &[silent.upstream("")]),
        pool(
            "two",
            &[failing.upstream(""), next.upstream("backup = true")]
        ),
    ));
    let hello = |name: &str| {
        let stream = connect(lb.address());
        stream.send(Hello::named(name).bytes());
        stream
    };
    let place = |found: Value| [&found["pool"], &found["upstream"]].map(Value::to_string);

    let found = close_in_state(&lb, &connect(lb.address()), "hello");
    assert_eq!(place(found), ["null", "null"]);
    let holder = hello("full.test");
    assert_eq!(holder.line(), "full");
    let found = close_in_state(&lb, &hello("full.test"), "queued");
    assert_eq!(place(found), ["\"full\"", "null"]);
    let found = close_in_state(&lb, &hello("silent.test"), "connecting");
    assert_eq!(place(found), ["\"silent\""; 2]);
    let moving = hello("two.test");
    let server = failing.accept();
    server.receive(1);
    server.reset();
    let found = close_in_state(&lb, &moving, "failing-over");
    assert_eq!(place(found), ["\"two\"", "\"next\""]);

    let status = lb.status();
    assert_eq!(status["listeners"][0]["connections_open"], 1);
    assert_eq!(status["listeners"][0]["refused"]["operator"], 3);
    assert_eq!(status["pools"][0]["queued"], 0);
    assert_eq!(status["pools"][2]["closed"]["operator"], 1);
}

#[test]
fn groups_put_current_traffic_before_past_traffic_and_numbers() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a]));
    let streams = [0, 1, 1, 1, 2].map(|n| open(&lb, n).0);
    streams[0].send([0; 60_000]);
    streams[0].receive(60_000);
    let done = AtomicBool::new(false);
    let [clients, upstreams] = std::thread::scope(|scope| {
        scope.spawn(|| {
            poll(PATIENCE, || {
                (streams[4].ping(), done.load(Relaxed)).1.then_some(())
            })
        });
        let by = |what| lb.run(["connections", "--by", what, "--json"]);
        let groups = ["client", "upstream"].map(by);
        done.store(true, Relaxed);
        groups.map(|output| output.json()["groups"].take())
    });
    let column = |name| Value::from_iter((0..3).map(|at| clients[at][name].clone()));
    assert_eq!(
        column("name"),
        json!(["127.1.0.3", "127.1.0.2", "127.1.0.1"])
    );
    assert_eq!(column("connections"), json!([1, 3, 1]));
    assert!(clients[0]["bytes_sent_per_second"].as_u64() > Some(0));
    assert_eq!(clients[2]["bytes_sent_per_second"], 0);
    assert_eq!(clients[2]["bytes_sent"], 60_000);
    assert_eq!([&upstreams[0]["name"], &upstreams[0]["pool"]], ["a", "web"]);
    assert_eq!(upstreams[0]["connections"], 5);
}

#[test]
fn a_server_name_stays_text_and_can_be_closed_by() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(&format!("{NO_CHECKS}\nbalance = 'sni'"), &[&a]));
    let name = "a\x1b[2j\u{202e}\n.test";
    let stream = connect(lb.address());
    stream.send(Hello::named(name).bytes());
    stream.line();

    assert_eq!(listed(&lb, &[])[0]["key"], name);
    for flags in [&[][..], &["--json"], &["--by", "key"]] {
        let text = lb.run(["connections"].iter().chain(flags)).success();
        assert!(text.contains("2j") && !text.contains(['\x1b', '\u{202e}']));
        assert!(text.lines().count() <= 2, "{text}");
    }
    let said = lb.run(["close", "--key", &name.to_uppercase()]).success();
    assert_eq!(said, "closed 1 connection\n");
}

#[test]
fn a_listing_is_whole_even_while_upgrades_go_on() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a]));
    let _open = Vec::from_iter((0..20).map(|n| open(&lb, n)));
    std::thread::scope(|scope| {
        let upgrades = scope.spawn(|| (0..3).for_each(|_| _ = upgrade(&lb)));
        while !upgrades.is_finished() {
            assert_eq!(ids(&lb, &[]), Vec::from_iter(1..=20));
        }
    });
}

#[test]
fn a_refusal_names_an_example_in_the_log_only() {
    let a = Backend::named("a");
    let route = "[[listener.routes]]\nsni = 'known.test'\npool = \"web\"";
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&a]).replace("pool = \"web\"", route));
    let stream = connect_from(client(8), lb.address());
    stream.send(Hello::named("Stray.test").bytes());
    let line = lb.wait_log_with("clients refused", &[("reason", "no-route")]);
    assert_eq!(line.field("server_name"), "stray.test");
    assert_eq!(
        line.field("client"),
        stream.local_addr().unwrap().to_string()
    );
    let served = eventually_some("it is an event", || {
        let body = web::get(&lb, "/status.json").body;
        body.contains("clients refused").then_some(body)
    });
    assert!(!served.contains("127.1.0.9") && !served.contains("stray"));
}
