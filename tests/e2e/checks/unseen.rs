//! The default check learns that a server listens, and gives it nothing to accept.

use std::io::{ErrorKind, Write};
use std::os::unix::net::UnixStream;

use super::*;

const OFTEN: &str = "health = { interval = '10ms', timeout = '15s' }";

#[track_caller]
fn expect_unseen(settings: &str) {
    let backend = Backend::named("a");
    let lb = Balancer::start(&one_pool(&format!("{OFTEN}\n{settings}"), &[&backend]));
    eventually("30 checks pass", || lb.checks_passed("a") >= 30);
    // The kernel holds the last ACK for 200 ms, which a starved balancer may miss once.
    assert!(
        backend.accepted() <= 1,
        "{settings}: {}",
        backend.accepted()
    );
    backend.stop();
    let down = lb.wait_log("upstream down");
    assert_eq!(down.field("reason"), "connection refused");
}

#[test]
fn a_tcp_server_never_sees_it() {
    for settings in [
        "",
        "send_proxy = 'v1'",
        "send_proxy = 'v2'",
        "source = '127.0.9.1'",
    ] {
        expect_unseen(settings);
    }
}

#[test]
#[ignore = "needs root"]
fn a_server_that_answers_with_syn_cookies_never_sees_it() {
    let namespace = Namespace::new();
    namespace.sysctl("net.ipv4.tcp_syncookies", "2");
    namespace.enter(|| expect_unseen(""));
}

#[test]
fn a_unix_server_never_sees_it_and_is_down_once_it_stops_listening() {
    let launch = Balancer::with(&pool_of(OFTEN, "{ address = 'unix:s', name = 'a' }"));
    let listener = listen_unix(&launch.dir().join("s"), 128);
    let lb = launch.start();
    eventually("30 checks pass", || lb.checks_passed("a") >= 30);
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    drop(listener);
    let down = lb.wait_log("upstream down");
    assert_eq!(down.field("reason"), "connection refused");
}

#[test]
fn a_unix_socket_that_is_bound_but_does_not_listen_is_down() {
    let launch = Balancer::with(&pool_of("", "{ address = 'unix:s', name = 'a' }"));
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    socket
        .bind(&SockAddr::unix(launch.dir().join("s")).unwrap())
        .unwrap();
    assert_eq!(verdict(&launch.start(), "a"), "connection refused");
}

#[test]
fn a_check_waits_for_room_in_a_unix_backlog_within_its_timeout() {
    for check in ["check = 'tcp'", "check = 'expect', expect = 'ok'"] {
        let config = |timeout| {
            let health = format!("health = {{ {check}, timeout = '{timeout}', interval = '1m' }}");
            pool_of(&health, "{ address = 'unix:s', name = 'a' }")
        };
        let launch = Balancer::with(&config("15s"));
        let path = launch.dir().join("s");
        let listener = listen_unix(&path, 0);
        let _filler = UnixStream::connect(&path).unwrap();
        let patient = launch.spawn();

        let hasty = config("200ms").replace("unix:s", &format!("unix:{}", path.display()));
        assert_eq!(
            verdict(&Balancer::start(&hasty), "a"),
            "timed out after 200ms"
        );

        listener.set_nonblocking(true).unwrap();
        eventually("the patient one is ready", || {
            if let Ok((mut stream, _)) = listener.accept() {
                let _ = stream.write_all(b"ok");
            }
            !patient.logged("ready").is_empty()
        });
        assert_eq!(verdict(&patient, "a"), "up", "{check}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_check_that_meets_itself_is_refused() {
    let namespace = Namespace::new();
    namespace.sysctl("net.ipv4.ip_local_port_range", "40000 40000");
    let upstream = "{ address = '127.0.0.1:40000', name = 'a' }";
    for check in [
        "check = 'tcp'",
        "check = 'expect', send = 'echo', expect = 'echo'",
    ] {
        let config = pool_of(&format!("health = {{ {check} }}"), upstream);
        let lb = namespace.enter(|| Balancer::start(&config.replace("1:0", "1:8000")));
        assert_eq!(verdict(&lb, "a"), "connection refused", "{check}");
    }
}
