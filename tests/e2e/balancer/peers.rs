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

#[test]
#[ignore = "takes 15 seconds"]
fn a_peer_that_does_not_read_outlasts_lost_probes_and_is_given_up_once_it_is_gone() {
    let relay = Relay::with("keepalive = '1s'", "");
    let ((client, server), (abandoned, gone)) = (relay.open(), relay.open());
    fill(&abandoned, 1);
    vanish(&gone);
    let length = fill(&client, 1);
    // The probes of 3 s and 6 s after the window closed are lost, but keepalive would send four.
    std::thread::sleep(ms(2500));
    vanish(&server);
    std::thread::sleep(ms(5500));
    SockRef::from(&server).detach_filter().unwrap();
    relay.wait_closed("upstream-reset");
    abandoned.expect_reset();
    Seeded::new(1).read(&server, length).unwrap();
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

#[test]
#[ignore = "needs root and iproute2"]
fn a_link_local_upstream_is_reached_through_its_interface_whenever_that_exists() {
    let namespace = Namespace::new();
    namespace.enter(|| {
        let server = TcpListener::bind("[::]:0").unwrap();
        let upstream = format!("[fe80::5%near]:{}", server.local_addr().unwrap().port());
        let pool = one_pool(CHECKED_OFTEN, &[]).replace("[]", &format!("['{upstream}']"));
        let lb = Balancer::start(&pool);
        // The second time, the interface has another index.
        for round in 0..2 {
            let down = wait_health(&lb, &upstream, "down");
            assert!(round > 0 || down.field("reason") == "there is no network interface near");
            namespace.ip("link add near type veth peer name far");
            namespace.ip("link set far up");
            namespace.ip("link set near up");
            namespace.ip("address add fe80::5/64 dev near nodad");
            wait_health(&lb, &upstream, "up");
            let client = connect(lb.address());
            server.accept().unwrap().0.send("hello");
            client.expect_bytes("hello");
            namespace.ip("link delete near");
        }
    });
}

#[test]
fn an_interface_that_cannot_be_meant_is_refused() {
    for (address, problem) in [
        ("[fe80::5%]:80", "names no network interface"),
        (
            "[fe80::5%a-very-long-name]:80",
            "names no network interface",
        ),
        ("[2001:db8::5%eth0]:80", "is not link-local"),
        ("[fe80::zz%eth0]:80", "is not an IPv6 address"),
    ] {
        let launch = Balancer::with(&one_pool("", &[]).replace("[]", &format!("['{address}']")));
        let refusal = ringlb(["check", "lb.toml"])
            .cwd(launch.dir())
            .run()
            .failure(1);
        assert!(refusal.contains(problem), "{refusal}");
    }
}
