use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use super::*;

pub fn connect_unix(path: &Path) -> UnixStream {
    let stream = UnixStream::connect(path).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn accept(listener: &UnixListener) -> UnixStream {
    listener.set_nonblocking(true).unwrap();
    let (stream, _) = eventually_some("the balancer connects", || listener.accept().ok());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Sends `bytes`, ends that direction, and gives all that comes back.
fn exchange(mut stream: UnixStream, bytes: &str) -> String {
    stream.write_all(bytes.as_bytes()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    std::io::read_to_string(stream).unwrap()
}

fn on_unix_socket(config: String) -> String {
    config.replace("127.0.0.1:0", "unix:front.sock")
}

#[test]
fn a_unix_listener_replaces_a_stale_socket_and_removes_its_own() {
    let backend = Backend::echo();
    let launch = Balancer::with(&on_unix_socket(one_pool("send_proxy = 'v1'", &[&backend])));
    let path = launch.dir().join("front.sock");
    let stale = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None).unwrap();
    stale
        .bind(&socket2::SockAddr::unix(&path).unwrap())
        .unwrap();
    let lb = launch.start();
    assert_eq!(exchange(connect_unix(&path), "hi"), "PROXY UNKNOWN\r\nhi");
    lb.signal(Signal::TERM);
    assert_eq!(lb.wait_exit(), Some(0));
    assert!(!path.exists());
}

#[test]
fn a_unix_listener_takes_no_path_that_is_in_use() {
    let backend = Backend::echo();
    let config = one_pool("", &[&backend]);
    let lb = Balancer::start(&config);
    let _live = UnixListener::bind(lb.dir().join("live.sock")).unwrap();
    std::fs::write(lb.dir().join("notes"), "precious").unwrap();
    for name in ["live.sock", "notes"] {
        let rejected = lb.reload_rejected(&config.replace("127.0.0.1:0", &format!("unix:{name}")));
        assert!(rejected.field("reason").contains(name), "{}", rejected.text);
    }
    assert_eq!(std::fs::read(lb.dir().join("notes")).unwrap(), b"precious");
}

#[test]
fn bulk_data_and_a_half_close_cross_between_unix_sockets() {
    const SIZE: usize = 3 << 20;
    let lb = Balancer::start(&on_unix_socket(pool_of(NO_CHECKS, "'unix:back.sock'")));
    let listener = UnixListener::bind(lb.dir().join("back.sock")).unwrap();
    let client = connect_unix(&lb.dir().join("front.sock"));
    let upstream = accept(&listener);
    for (from, to) in [(&client, &upstream), (&upstream, &client)] {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                from.set_write_timeout(Some(PATIENCE)).unwrap();
                Seeded::new(1).write(from, SIZE).unwrap();
                from.shutdown(Shutdown::Write).unwrap();
            });
            assert_eq!(Seeded::new(1).read_to_end(to).unwrap(), SIZE);
        });
    }
}

#[test]
fn a_unix_upstream_is_checked_and_failed_over() {
    let spare = Backend::named("spare");
    let upstreams = format!(
        "{{ address = 'unix:back.sock', name = 'a' }}, {}",
        spare.upstream("backup = true")
    );
    let health = "health = { check = 'http', interval = '50ms', timeout = '20s', rise = 1 }";
    let lb = Balancer::start(&pool_of("", &upstreams));
    assert_eq!(verdict(&lb, "a"), "no such file or directory");
    assert_eq!(who(client(1), lb.address()), "spare");

    let listener = UnixListener::bind(lb.dir().join("back.sock")).unwrap();
    lb.reload(&pool_of(health, &upstreams));
    let request = "GET / HTTP/1.1\r\nHost: localhost\r\n";
    let mut probe = eventually_some("an HTTP check comes", || {
        let (mut probe, mut start) = (accept(&listener), vec![0; request.len()]);
        (probe.read_exact(&mut start).is_ok() && start == request.as_bytes()).then_some(probe)
    });
    probe.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
    lb.wait_log_with("upstream up", &[("upstream", "a")]);
}
