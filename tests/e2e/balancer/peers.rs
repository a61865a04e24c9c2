//! Peers that are busy, slow or gone, and connects that reach no peer at all.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixListener;

use socket2::{Domain, SockAddr, SockFilter, SockRef, Socket, Type};

use super::*;

/// Makes a socket drop every packet that arrives, as if its machine were gone.
fn vanish(stream: &TcpStream) {
    const RETURN: u16 = 6;
    let keep_nothing = [SockFilter::new(RETURN, 0, 0, 0)];
    SockRef::from(stream).attach_filter(&keep_nothing).unwrap();
}

#[test]
fn a_peer_that_vanishes_with_bytes_in_flight_is_given_up_and_one_that_does_not_read_is_not() {
    let relay = Relay::with("keepalive = '1s'", "");
    let stalled: Vec<_> = relay
        .both_ways()
        .map(|(from, to)| (fill(&from, 1), from, to))
        .collect();
    let cut: Vec<_> = relay.both_ways().collect();
    for (survivor, gone) in &cut {
        vanish(gone);
        survivor.send("a query");
    }
    // More bytes do not put the end off.
    eventually("the client of the vanished upstream is reset", || {
        (&cut[0].0).write(b".").is_err()
    });
    cut[1].0.expect_reset();
    for reason in ["upstream-reset", "client-reset"] {
        let fields = [("reason", reason)];
        relay.lb.wait_log_with("connection closed", &fields);
    }
    for (length, _, to) in &stalled {
        Seeded::new(1).read(to, *length).unwrap();
    }
    assert_eq!(relay.lb.logged("connection closed").len(), 2);
}

/// A balancer before a Unix upstream with a backlog of two, which accepts nothing by itself.
fn before_a_short_backlog(settings: &str) -> (Balancer, UnixListener) {
    let upstreams = one_pool(&format!("{UNCHECKED}\n{settings}"), &[]);
    let launch = Balancer::with(&upstreams.replace("[]", "['unix:app']"));
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    let path = SockAddr::unix(launch.dir().join("app")).unwrap();
    socket.bind(&path).unwrap();
    socket.listen(1).unwrap();
    (launch.start(), socket.into())
}

#[test]
fn clients_of_a_busy_unix_upstream_wait_for_it() {
    let (lb, upstream) = before_a_short_backlog("connect_timeout = '1h'");
    let clients: Vec<_> = (0..12).map(|_| connect(lb.address())).collect();
    eventually("all are dialling or connected", || {
        lb.status()["pools"][0]["connections_open"] == clients.len()
    });
    for mut stream in upstream.incoming().flatten().take(clients.len()) {
        stream.write_all(b"hello").unwrap();
    }
    clients.iter().for_each(|c| c.expect_bytes("hello"));
}

#[test]
fn the_wait_for_a_busy_unix_upstream_ends_at_connect_timeout() {
    let (lb, _upstream) = before_a_short_backlog("connect_timeout = '100ms'");
    let _clients: Vec<_> = (0..3).map(|_| connect(lb.address())).collect();
    let failure = lb.wait_log("connect failed");
    assert!(failure.field("reason").contains("timed out"));
    wait_refusal(&lb, "connect-failed");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_connect_that_meets_itself_is_a_refusal() {
    let namespace = Namespace::new();
    namespace.enter(|| {
        let door: SocketAddr = "127.0.0.1:7000".parse().unwrap();
        let stream = |n| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket
                .bind(&SocketAddr::new(client(n), 7001).into())
                .unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket
                .connect(&door.into())
                .ok()
                .map(|()| TcpStream::from(socket))
        };
        // The only port that a connect can be given is the dead upstream's.
        namespace.sysctl("net.ipv4.ip_local_port_range", "40000 40000");
        let pool = one_pool("", &[]).replace("[]", "['127.0.0.1:40000']");
        let lb = Balancer::start(&pool.replace("127.0.0.1:0", &door.to_string()));
        let down = lb.wait_log("upstream down");
        assert_eq!(down.field("reason"), "connection refused");
        for stream in (0..3).filter_map(stream) {
            let _ = (&stream).write(b"ping");
            stream.expect_closed();
        }
        wait_refusal(&lb, "connect-failed");
        TcpListener::bind("127.0.0.1:40000").expect("the server can have its port back");
    });
}
