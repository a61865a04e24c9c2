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
