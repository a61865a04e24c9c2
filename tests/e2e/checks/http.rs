use std::io::{Read, Write};

use super::*;

const ONCE: &str = "check = 'http', interval = '1h', timeout = '15s'";

#[test]
fn a_large_page_is_read_to_its_end_without_a_reset_or_an_early_half_close() {
    for (status, size) in [(200, 40_000), (200, 3 << 20), (503, 40_000)] {
        let backend = Backend::manual().called("a");
        let lb = Balancer::with(&one_pool(&format!("health = {{ {ONCE} }}"), &[&backend])).spawn();
        let mut probe = backend.accept();
        request(&probe).unwrap();
        write!(
            probe,
            "HTTP/1.1 {status} X\r\nContent-Length: {size}\r\n\r\n"
        )
        .unwrap();
        assert!(probe.is_quiet_for(ms(10)), "it left before the page came");
        lb.wait_log("ready");
        probe.write_all(&vec![b'x'; size]).unwrap();
        probe.finish();
        assert_eq!(probe.read(&mut [0]).unwrap(), 0);
        lb.status();
        assert!(probe.take_error().unwrap().is_none());
    }
}

#[test]
fn a_server_that_keeps_the_connection_open_is_left() {
    let backend = Backend::manual();
    let _lb = Balancer::with(&one_pool(&format!("health = {{ {ONCE} }}"), &[&backend])).spawn();
    let probe = backend.accept();
    request(&probe).unwrap();
    probe.send("HTTP/1.1 204 No Content\r\n\r\n");
    probe.set_read_timeout(Some(ms(10_000))).unwrap();
    assert_eq!(probe.rest(), b"");
}

#[test]
#[ignore = "needs root"]
fn host_leaves_out_only_the_schemes_own_port() {
    Namespace::new().enter(|| {
        for (port, host) in [
            (80, "localhost"),
            (443, "localhost:443"),
            (81, "localhost:81"),
        ] {
            let listener = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
            let config = pool_of(
                &format!("health = {{ {ONCE} }}"),
                &format!("'localhost:{port}'"),
            );
            let _lb = Balancer::with(&config).spawn();
            listener.set_nonblocking(true).unwrap();
            let (probe, _) = eventually_some("a check comes", || listener.accept().ok());
            assert_eq!(request(probe).unwrap()[1], format!("Host: {host}"));
        }
    });
}

#[test]
fn a_status_port_that_takes_no_proxy_header_gets_a_reason_that_names_the_setting() {
    const HINT: &str = "; if this port takes no PROXY header, set health.send_proxy = false";
    let plain = Backend::script(|mut stream| {
        let is_http = request(&stream)
            .is_ok_and(|head| head.first().is_some_and(|line| line.starts_with("GET")));
        write!(
            stream,
            "HTTP/1.1 {} X\r\n\r\n",
            if is_http { 200 } else { 400 }
        )
    });
    let unwell = Backend::script(|mut stream| {
        stream.write_all(b"HTTP/1.1 503 X\r\n\r\n")?;
        stream.read_to_end(&mut Vec::new()).map(drop)
    });
    let traffic = Backend::echo().called("a");
    for version in ["v1", "v2"] {
        let start = |status: &Backend, more: &str| {
            let port = status.address().port();
            let settings =
                format!("send_proxy = '{version}'\nhealth = {{ {ONCE}, port = {port}{more} }}");
            Balancer::start(&one_pool(&settings, &[&traffic]))
        };
        let reason = verdict(&start(&plain, ""), "a");
        assert!(reason.ends_with(HINT), "{reason}");
        assert_eq!(verdict(&start(&unwell, ""), "a"), "status 503");

        let lb = start(&plain, ", send_proxy = false");
        assert_eq!(verdict(&lb, "a"), "up");
        let header = connect(lb.address()).receive(5);
        assert_eq!(
            header,
            if version == "v1" {
                b"PROXY"
            } else {
                b"\r\n\r\n\0"
            }
        );
    }
}

#[test]
fn the_method_and_headers_are_sent_and_replace_the_usual_ones() {
    let backend = Backend::manual();
    let more = "method = 'post', headers = { host = 'app.test', X-Key = 'a b' }";
    let _lb = Balancer::with(&one_pool(
        &format!("health = {{ {ONCE}, {more} }}"),
        &[&backend],
    ))
    .spawn();
    let mut head = request(backend.accept()).unwrap();
    assert_eq!(head.remove(0), "POST / HTTP/1.1");
    head.sort();
    let usual = [
        "Accept: */*",
        "Connection: close",
        "Content-Length: 0",
        "User-Agent: ringlb",
    ];
    assert_eq!(
        head,
        [&usual[..], &["X-Key: a b", "host: app.test"]].concat()
    );
}

#[test]
fn expect_looks_in_the_body_only() {
    let check = "check = 'http', expect = 'ready'";
    let staying = |response: String| {
        Backend::script(move |mut stream| {
            request(&stream)?;
            stream.write_all(response.as_bytes())?;
            stream.read(&mut [0]).map(drop)
        })
    };
    let ok = |rest: &str| staying(format!("HTTP/1.1 200 ready\r\nX: ready\r\n{rest}"));
    let missing = |got: &str| format!("expected \"ready\" in the body, got {got}");
    let (long, start) = ("x".repeat(900_000), format!("\"{}\"...", "x".repeat(60)));
    expect_verdicts(&[
        (check, &ok("\r\nall ready"), "up"),
        (
            check,
            &ok("Transfer-Encoding: chunked\r\n\r\n3\r\nrea\r\n2\r\ndy\r\n"),
            "up",
        ),
        (check, &ok(&format!("\r\n{long}ready")), "up"),
        (
            check,
            &ok("Content-Length: 4\r\n\r\ncold"),
            &missing("\"cold\""),
        ),
        (
            check,
            &ok("Transfer-Encoding: chunked\r\n\r\n1\r\n\x1b\r\n0\r\n\r\n"),
            &missing(r#""\x1b""#),
        ),
        (
            check,
            &answering("HTTP/1.0 200 OK\r\n\r\ncold"),
            &missing("\"cold\""),
        ),
        (
            check,
            &answering("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nre"),
            &missing("\"re\": connection closed"),
        ),
        (
            check,
            &ok(&format!("\r\n{long}{long}ready")),
            &missing(&format!("{start}: gave up after 1024 KiB")),
        ),
        (
            check,
            &answering("HTTP/1.1 503 No\r\n\r\nready"),
            "status 503",
        ),
    ]);
}

#[test]
fn an_upstreams_health_port_comes_before_the_pools() {
    let [pools, own] = ["HTTP/1.1 503 No\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n"].map(answering);
    let [a, b] = ["a", "b"].map(Backend::named);
    let lb = Balancer::start(&pool_of(
        &format!("health = {{ {ONCE}, port = {} }}", pools.address().port()),
        &[
            a.upstream(""),
            b.upstream(&format!("health_port = {}", own.address().port())),
        ]
        .join(", "),
    ));
    assert_eq!([verdict(&lb, "a"), verdict(&lb, "b")], ["status 503", "up"]);
    assert_eq!(who(client(1), lb.address()), "b");
}
