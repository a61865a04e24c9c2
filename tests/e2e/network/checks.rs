use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::*;

/// Reads a request's head.
pub fn request(stream: impl Read) -> io::Result<Vec<String>> {
    let lines = BufReader::new(stream).lines();
    lines
        .take_while(|line| !line.as_ref().is_ok_and(String::is_empty))
        .collect()
}

pub fn answering(reply: &'static str) -> Backend {
    Backend::script(move |mut stream| {
        request(&stream)?;
        stream.write_all(reply.as_bytes())
    })
}

/// Says `opening` and then `filler` until the peer leaves.
fn endless(opening: &'static str, filler: &'static str) -> Backend {
    Backend::script(move |mut stream| {
        stream.write_all(opening.as_bytes())?;
        (0..1_000_000).try_for_each(|_| stream.write_all(filler.repeat(100).as_bytes()))
    })
}

/// Asserts the verdict of each check on its backend, with a pool for each.
#[track_caller]
pub fn expect_verdicts(cases: &[(&str, &Backend, &str)]) {
    let mut config = String::new();
    for (n, (check, backend, _)) in cases.iter().enumerate() {
        let patient = if check.contains("timeout") {
            ""
        } else {
            ", timeout = '15s'"
        };
        config += &format!(
            "[[listener]]\naddress = '127.0.0.1:0'\npool = 'p{n}'\n\
             [pool.p{n}]\nhealth = {{ {check}, interval = '1m'{patient} }}\n\
             upstreams = [{{ address = '{backend}', name = 'u{n}' }}]\n"
        );
    }
    let lb = Balancer::start(&config);
    for (n, (check, _, expected)) in cases.iter().enumerate() {
        let name = format!("u{n}");
        assert_eq!(verdict(&lb, &name), *expected, "case {n}: {check}");
        if *expected != "up" && cases.len() <= 10 {
            lb.wait_log_with(
                "upstream down",
                &[("upstream", &name), ("reason", expected)],
            );
        }
    }
}

#[test]
fn http_goes_by_the_status() {
    let (http, listed) = ("check = 'http'", "check = 'http', status = [204, 401]");
    let ok = answering("HTTP/1.1 200 OK\r\n\r\n");
    expect_verdicts(&[
        (http, &ok, "up"),
        (listed, &ok, "status 200"),
        (listed, &answering("HTTP/1.1 401 No\r\n\r\n"), "up"),
        (http, &answering("HTTP/1.0 302 Found\r\n\r\n"), "up"),
        (
            http,
            &answering("HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 503 Busy\r\n\r\n"),
            "status 503",
        ),
        (
            http,
            &answering("SSH-2.0\x1b[0m\r\n"),
            r#"not HTTP: "SSH-2.0\x1b[0m\r\n""#,
        ),
        (http, &answering(""), "connection closed"),
        (http, &Backend::refusing("a"), "connection refused"),
    ]);
}

#[test]
fn expect_says_what_came_instead() {
    let ping = r#"check = 'expect', send = "PING\r\n\r\n", expect = '+PONG'"#;
    let in_pieces = Backend::script(|mut stream| {
        request(&stream)?;
        "a +PO+PONG".bytes().try_for_each(|byte| {
            std::thread::sleep(ms(5));
            stream.write_all(&[byte])
        })
    });
    expect_verdicts(&[
        (ping, &answering("+PONG\r\n"), "up"),
        (ping, &in_pieces, "up"),
        (
            "check = 'expect', expect = '220 '",
            &Backend::named("220 mail"),
            "up",
        ),
        (
            ping,
            &answering("-LOADING\r\n"),
            r#"expected "+PONG", got "-LOADING\r\n""#,
        ),
        (
            ping,
            &answering(""),
            r#"expected "+PONG", got nothing: connection closed"#,
        ),
    ]);
}

#[test]
fn checks_are_bounded_in_time_and_bytes() {
    let mute = Backend::script(|mut stream| io::copy(&mut stream, &mut io::sink()).map(drop));
    let dripping = Backend::script(|mut stream| {
        stream.write_all(b"HTTP/1.1 100 Continue\r\n")?;
        (0..1000).try_for_each(|_| {
            std::thread::sleep(ms(20));
            stream.write_all(b"x")
        })
    });
    let late = "timed out after 300ms";
    let flood = endless("HTTP/1.1 200 OK\r\n\r\n", "body");
    expect_verdicts(&[
        (
            "check = 'tcp', timeout = '300ms'",
            &Backend::silent("a"),
            late,
        ),
        ("check = 'http', timeout = '300ms'", &mute, late),
        ("check = 'http', timeout = '300ms'", &dripping, late),
        ("check = 'tls', timeout = '300ms'", &mute, late),
        ("check = 'http'", &flood, "up"),
        (
            "check = 'http'",
            &endless("", "HTTP/1.1 100 Go\r\n\r\n"),
            "gave up after 16 KiB",
        ),
        (
            "check = 'expect', expect = 'y'",
            &endless("", "x"),
            &format!("expected \"y\", got \"{}\"...", "x".repeat(60)),
        ),
    ]);
}

#[test]
fn http_asks_for_its_path_and_host_on_its_port_and_follows_the_answer() {
    let (status, asked) = (Arc::new(Mutex::new(200)), Arc::new(Mutex::new(Vec::new())));
    let (answer, record) = (status.clone(), asked.clone());
    let monitor = Backend::script(move |mut stream| {
        let head = request(&stream)?;
        *record.lock().unwrap() = head;
        write!(stream, "HTTP/1.1 {} X\r\n\r\n", answer.lock().unwrap())
    });
    let service = Backend::named("a");
    let health = format!(
        "health = {{ check = 'http', path = '/ready?deep=1', host = 'app.test', port = {}, \
         interval = '30ms', timeout = '15s' }}",
        monitor.address().port()
    );
    let lb = Balancer::start(&one_pool(&health, &[&service]));
    assert_eq!(verdict(&lb, "a"), "up");
    assert_eq!(
        asked.lock().unwrap()[..2],
        ["GET /ready?deep=1 HTTP/1.1", "Host: app.test"]
    );

    *status.lock().unwrap() = 503;
    assert_eq!(lb.wait_log("upstream down").field("reason"), "status 503");
    *status.lock().unwrap() = 200;
    lb.wait_log("upstream up");
    assert_eq!(service.accepted(), 0);
    assert_eq!(who(client(1), lb.address()), "a");
}

#[test]
fn a_passing_probe_does_not_hold_up_an_upstream_whose_connects_fail() {
    let (broken, sound, monitor) = (Backend::refusing("a"), Backend::named("b"), Backend::echo());
    let port = monitor.address().port();
    let health =
        format!("health = {{ port = {port}, interval = '20ms', timeout = '15s', rise = 1000 }}");
    let lb = Balancer::start(&one_pool(&health, &[&broken, &sound]));
    assert_eq!(verdict(&lb, "a"), "up");
    let owners = lb.which(&[], (0..50).map(client));
    let source = client(owners.iter().position(|owner| owner == "a").unwrap());
    for _ in 0..3 {
        let passed = || lb.upstream("a")["checks_passed"].as_u64().unwrap();
        let before = passed();
        eventually("probes pass in between", || passed() > before + 1);
        assert!(lb.logged("upstream down").is_empty());
        assert_eq!(who(source, lb.address()), "b");
    }
    let down = lb.wait_log_with("upstream down", &[("upstream", "a")]);
    assert!(
        down.field("reason").contains("connection refused"),
        "{}",
        down.text
    );
}

#[test]
fn later_checks_are_spread_over_the_interval() {
    const COUNT: usize = 20;
    let second_checks = Arc::new(Mutex::new(Vec::new()));
    let backend = |_| {
        let (times, seen) = (second_checks.clone(), Mutex::new(0));
        Backend::script(move |mut stream| {
            let mut seen = seen.lock().unwrap();
            *seen += 1;
            times
                .lock()
                .unwrap()
                .extend((*seen == 2).then(Instant::now));
            writeln!(stream)
        })
    };
    let backends: Vec<_> = (0..COUNT).map(backend).collect();
    let _lb = Balancer::start(&one_pool(
        &format!("{SEEN_CHECK}\nhealth.interval = '2s'"),
        &Vec::from_iter(&backends),
    ));
    eventually("each has had two checks", || {
        second_checks.lock().unwrap().len() == COUNT
    });
    let times = second_checks.lock().unwrap();
    assert!(times[COUNT - 1] - times[0] > ms(500), "{times:?}");
}
