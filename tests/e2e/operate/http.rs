//! The read-only HTTP endpoints.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use super::web::{get, request};
use super::{NO_CHECKS, with_http};
use crate::support::*;

fn start() -> (Backend, Balancer) {
    let a = Backend::named("a");
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&a]));
    (a, lb)
}

#[test]
fn it_is_off_until_configured_and_a_reload_turns_it_on_and_off() {
    let a = Backend::named("a");
    let (port, without) = (Port::reserve(), one_pool(NO_CHECKS, &[&a]));
    let lb = Balancer::start(&without);
    assert!(lb.logged("admin listening").is_empty());

    lb.reload(&format!(
        "{without}[admin]\naddress = '{}'\n",
        port.address()
    ));
    assert_eq!(get(&lb, "/healthz").code, 200);
    lb.reload(&without);
    eventually("the port closes", || {
        TcpStream::connect(port.address()).is_err()
    });
}

#[test]
fn every_path_answers_get_and_head_and_nothing_else() {
    let (_a, lb) = start();
    for (path, kind) in [
        ("/", "text/html"),
        ("/main.js", "text/javascript"),
        ("/status.json", "application/json"),
        ("/history.json", "application/json"),
        ("/metrics", "text/plain; version=0.0.4"),
        ("/healthz", "text/plain"),
        ("/readyz", "text/plain"),
        ("/which?key=x", "application/json"),
    ] {
        let whole = get(&lb, path);
        assert_eq!(whole.code, 200, "{path}");
        assert!(whole.header("content-type").starts_with(kind), "{path}");
        assert!(
            whole
                .header("content-security-policy")
                .starts_with("default-src 'none'")
        );
        assert_eq!(whole.header("x-content-type-options"), "nosniff");

        let head = request(&lb, "HEAD", path);
        assert_eq!((head.code, head.body.as_str()), (200, ""), "{path}");
        for method in ["POST", "PUT", "DELETE"] {
            let refused = request(&lb, method, path);
            assert_eq!((refused.code, refused.header("allow")), (405, "GET, HEAD"));
        }
    }
    for path in ["/reload", "/../lb.toml", "/mod.rs"] {
        assert_eq!(get(&lb, path).code, 404, "{path}");
    }
    assert_eq!(get(&lb, "/status.json").json()["pid"], lb.pid());
}

#[test]
fn which_gives_the_failover_order_or_says_what_is_wrong() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::named);
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&a, &b, &c]));
    for (query, key) in [
        ("2001%3Adb8%3A%3A7", "2001:db8::7"),
        ("+A.Example.Test.", "A.Example.Test."),
    ] {
        let order = lb.which(&["--order"], [key]).remove(0);
        let order = Vec::from_iter(order.split('\t'));
        assert_eq!(
            get(&lb, &format!("/which?pool=web&key={query}")).json(),
            json!({ "pool": "web", "key": key, "upstream": order[0], "order": order })
        );
    }
    let mistyped = get(&lb, "/which?key=203.0.113.999").json();
    assert!(mistyped["warning"].as_str().unwrap().contains("no address"));
    for (query, cause) in [
        ("", "no key"),
        ("key=", "no key"),
        ("pool=wbe&key=x", "wbe"),
    ] {
        let response = get(&lb, &format!("/which?{query}"));
        assert_eq!(response.code, 400);
        assert!(response.json()["error"].as_str().unwrap().contains(cause));
    }
}

#[test]
fn history_samples_the_totals_and_gives_those_after_a_time() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let lb = Balancer::start(&with_http("", &[&a, &b]));
    assert_eq!(who(client(0), lb.address()), "a");
    let sample = eventually_some("the client is in a sample", || {
        let last = get(&lb, "/history.json").json().as_array()?.last()?.clone();
        (last["bytes_total"] == 2).then_some(last)
    });
    let counts = ["connections_total", "upstreams_down", "pools_down"];
    assert_eq!(counts.map(|name| sample[name].clone()), [1, 1, 0]);
    let later = get(&lb, &format!("/history.json?after={}", sample["time"])).json();
    let mut later = later.as_array().unwrap().iter();
    assert!(later.all(|each| each["time"].as_f64() > sample["time"].as_f64()));
}

#[test]
fn readyz_fails_while_starting_and_draining_and_healthz_does_not() {
    let a = Backend::manual();
    let check = "health = { check = 'expect', expect = 'hi', interval = '2m', timeout = '1m' }";
    let lb = Balancer::with(&with_http(check, &[&a])).spawn();
    lb.wait_log("admin listening");
    let answers = || {
        (
            get(&lb, "/healthz").code,
            get(&lb, "/readyz").code,
            get(&lb, "/readyz").body,
        )
    };

    let probe = a.accept();
    assert_eq!(answers(), (200, 503, "starting\n".into()));
    probe.send("hi");
    lb.wait_log("ready");
    assert_eq!(answers(), (200, 200, "ready\n".into()));

    let _open = (connect(lb.address()), a.accept());
    lb.signal(Signal::TERM);
    lb.wait_log("draining");
    assert_eq!(answers(), (200, 503, "draining\n".into()));
    assert!(lb.run(["status"]).success().contains("STOPPING"));
}

#[test]
fn an_oversized_or_malformed_request_is_refused() {
    let (_a, lb) = start();
    let padded = format!("GET / HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(64 << 10));
    for (bytes, code) in [
        (padded.into_bytes(), "431"),
        (Hello::named("a.test").bytes(), "400"),
    ] {
        let mut stream = connect(lb.admin_address());
        // Unread bytes turn the close into a reset, which comes after the answer.
        let _ = stream.write_all(&bytes);
        stream.expect_bytes(format!("HTTP/1.1 {code}"));
    }
    assert_eq!(get(&lb, "/readyz").code, 200);
}

#[test]
fn slow_clients_are_bounded_and_keep_nobody_out() {
    let (_a, lb) = start();
    let baseline = lb.descriptors();
    let slow = [(); 100].map(|()| connect(lb.admin_address()));
    slow.iter().for_each(|stream| stream.send("GET / HT"));

    assert_eq!(who(client(0), lb.address()), "a");
    assert_eq!(get(&lb, "/readyz").code, 200);
    assert!(lb.descriptors() < baseline + 40);
    for mut stream in slow {
        let ending = stream
            .read_to_end(&mut Vec::new())
            .map_err(|error| error.kind());
        assert!(matches!(
            ending,
            Ok(_) | Err(std::io::ErrorKind::ConnectionReset)
        ));
    }
    eventually("the descriptors are back", || lb.descriptors() <= baseline);
}

#[test]
fn it_waits_out_a_lack_of_descriptors_without_spinning() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    let (_a, lb) = start();
    let pid = Pid::from_raw(lb.pid() as i32);
    let none = Rlimit {
        current: Some(0),
        ..getrlimit(Resource::Nofile)
    };
    let usual = prlimit(pid, Resource::Nofile, none).unwrap();

    let (stream, before) = (connect(lb.admin_address()), lb.cpu_time());
    stream.send("GET /readyz HTTP/1.0\r\n\r\n");
    assert!(stream.is_quiet_for(ms(1000)));
    assert!(lb.cpu_time() - before < ms(200));

    prlimit(pid, Resource::Nofile, usual).unwrap();
    stream.expect_bytes("HTTP/1.0 200");
}
