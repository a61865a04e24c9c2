//! Crowds of clients that misbehave or use something up. Throughout, the balancer's memory is
//! capped, other clients are served and nothing spins; afterwards it is as it was.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use ringlb::wire::MAX_PREAMBLE;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use socket2::{Domain, Socket, Type};

use super::{Footprint, MIB, refused, this_test};
use crate::support::launch::Launch;
use crate::support::*;

const CROWD: usize = 8000;
/// On heap and stacks, touched or not. An allocation beyond it ends the process.
pub(super) const MEMORY_CAP: u64 = 192 * MIB;
/// What the allocator may keep of a flood.
const SPARE_MEMORY: u64 = 8 * MIB;
const BY_NAME: &str = "routes = [{ sni = 'a.test', pool = 'web' }]";

/// Runs one flood at a time, each with a process's descriptors and a namespace's ports to itself.
pub(super) fn isolated(flood: impl FnOnce(&Namespace) + Send) {
    const INSIDE: &str = "RINGLB_FLOOD_PROCESS";
    static TURN: Mutex<()> = Mutex::new(());
    if std::env::var_os(INSIDE).is_some() {
        let namespace = Namespace::new();
        return namespace.enter(|| flood(&namespace));
    }
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let run = this_test()().env(INSIDE, "1");
    let report = run.limit(Duration::from_secs(300)).run().success();
    assert!(report.contains(" 1 passed"), "{report}");
    print!("{report}");
}

fn capped(top: &str, listener: &str, upstream: SocketAddr) -> Launch {
    let config = format!(
        "workers = 2\n{top}\n[[listener]]\naddress = '127.0.0.1:0'\n{listener}\n\
         [pool.web]\nhealth = {{ interval = '200ms', fall = 1 }}\nupstreams = ['{upstream}']\n"
    );
    Balancer::with(&config).wrapper(["prlimit", &format!("--data={MEMORY_CAP}")])
}

pub(super) fn crowd(lb: &Balancer, count: usize) -> Vec<TcpStream> {
    let address = lb.address();
    (0..count)
        .map(|n| connect_from(client(n), address))
        .collect()
}

/// Sends `header`, which stays with the balancer, and `hello`, which a named backend echoes.
fn served(lb: &Balancer, header: &[u8], hello: &[u8]) -> TcpStream {
    let stream = connect(lb.address());
    stream.send([header, hello].concat());
    assert_eq!(stream.line(), "a");
    stream.expect_bytes(hello);
    stream
}

fn polite_clients_are_served(lb: &Balancer, header: &[u8]) {
    for _ in 0..20 {
        served(lb, header, &Hello::named("a.test").bytes()).ping();
    }
}

fn expect_no_spinning(lb: &Balancer) {
    let before = lb.cpu_time();
    thread::sleep(ms(1000));
    let used = lb.cpu_time() - before;
    assert!(used < ms(250), "it spins: {used:?} in a second");
}

fn wait_until_open(lb: &Balancer, count: usize) {
    eventually("the crowd is in", || {
        lb.status()["listeners"][0]["connections_open"] == count
    });
}

fn expect_recovery(lb: &Balancer, before: Footprint) {
    println!("from {before} to {}", before.expect_again(lb, SPARE_MEMORY));
    assert!(
        lb.logged("upstream down").is_empty(),
        "an upstream was blamed"
    );
    assert_eq!(lb.status()["panics"], 0);
}

fn expect_short_log(lb: &Balancer) {
    assert!(lb.lines().len() < 40, "a flood of lines");
}

#[test]
#[ignore = "needs root, iproute2 and a file limit of 20,000"]
fn silent_and_dripping_clients_cost_little_and_go_at_their_deadline() {
    isolated(|_| {
        let a = Backend::named("a");
        let lb = capped("", &format!("{BY_NAME}\nhello_timeout = '8s'"), a.address()).start();
        let before = Footprint::at_rest(&lb);
        let clients = crowd(&lb, CROWD);
        wait_until_open(&lb, CROWD);
        polite_clients_are_served(&lb, b"");
        expect_no_spinning(&lb);
        let each = lb.resident_bytes().saturating_sub(before.memory) / CROWD as u64;
        println!("{each} bytes for each silent client");

        // The hello would take minutes at this pace.
        let mut dripping: Vec<_> = clients.iter().step_by(2).collect();
        for byte in &Hello::named("a.test").padding(2000).bytes()[..100] {
            dripping.retain_mut(|stream| stream.write(&[*byte]).is_ok());
            if dripping.is_empty() {
                break;
            }
            polite_clients_are_served(&lb, b"");
            thread::sleep(ms(300));
        }
        assert!(dripping.is_empty(), "dripping puts off the deadline");
        clients.iter().for_each(Peer::expect_closed);
        let status = lb.status();
        let refusals = ["hello-timeout", "no-route"].map(|reason| refused(&status, reason));
        assert_eq!(refusals, [CROWD as u64 / 2; 2]);
        expect_recovery(&lb, before);
        expect_short_log(&lb);
    });
}

#[test]
#[ignore = "needs root, iproute2 and a file limit of 20,000"]
fn stalled_hellos_beyond_the_file_limit_make_way_for_others() {
    isolated(|_| {
        let a = Backend::named("a");
        let launch = capped("", &format!("{BY_NAME}\nhello_timeout = '1h'"), a.address());
        let lb = launch.file_limit(1024, 1024).start();
        let before = Footprint::at_rest(&lb);
        let open = served(&lb, b"", &Hello::named("a.test").bytes());
        let address = lb.address();
        let stall = |n| {
            let stream = connect_from(client(n), address);
            let _ = (&stream).write(&[22]);
            stream
        };
        let clients: Vec<_> = (0..CROWD).map(stall).collect();
        polite_clients_are_served(&lb, b"");
        expect_no_spinning(&lb);
        open.ping();
        assert!(refused(&lb.status(), "hello-evicted") >= CROWD as u64 - 1024);
        drop((clients, open));
        expect_recovery(&lb, before);
        expect_short_log(&lb);
    });
}

/// A version 2 LOCAL header of this length in all.
fn proxy_header(length: usize) -> Vec<u8> {
    let rest = u16::try_from(length - 16).unwrap().to_be_bytes();
    let mut header = [b"\r\n\r\n\0\r\nQUIT\n\x20\0", &rest[..]].concat();
    header.resize(length, 0);
    header
}

/// A hello of this length in all, which must take four records.
fn hello(length: usize) -> Vec<u8> {
    let padded = |padding| Hello::named("a.test").padding(padding).bytes();
    padded(60_000 + length - padded(60_000).len())
}

#[test]
#[ignore = "needs root and iproute2"]
fn hellos_and_proxy_headers_pass_at_their_limit_and_not_a_byte_past_it() {
    const EACH: usize = 500;
    isolated(|_| {
        let a = Backend::named("a");
        let listener =
            format!("{BY_NAME}\nhello_timeout = '1h'\naccept_proxy_from = ['127.0.0.0/8']");
        let lb = capped("", &listener, a.address()).start();
        let before = Footprint::at_rest(&lb);
        let (header, largest) = (proxy_header(MAX_PREAMBLE), hello(MAX_PREAMBLE));
        let whole = [&header[..], &largest].concat();

        // Half stop a byte short of the header's end, and half of the hello's.
        let clients = crowd(&lb, 2 * EACH);
        let cuts = || {
            clients
                .iter()
                .zip([MAX_PREAMBLE - 1, whole.len() - 1].into_iter().cycle())
        };
        cuts().for_each(|(stream, cut)| stream.send(&whole[..cut]));
        polite_clients_are_served(&lb, &proxy_header(16));
        expect_no_spinning(&lb);

        let long_hello = [proxy_header(16), hello(MAX_PREAMBLE + 1)].concat();
        for opening in [proxy_header(MAX_PREAMBLE + 1), long_hello] {
            for mut stream in crowd(&lb, EACH) {
                let _ = stream.write_all(&opening);
                stream.expect_closed();
            }
        }
        let status = lb.status();
        let refusals = ["bad-proxy-header", "hello-too-large"].map(|why| refused(&status, why));
        assert_eq!(refusals, [EACH as u64; 2]);

        for (stream, cut) in cuts() {
            stream.send(&whole[cut..]);
            assert_eq!(stream.line(), "a");
            stream.expect_bytes(&largest);
        }
        drop(clients);
        expect_recovery(&lb, before);
        expect_short_log(&lb);
    });
}

/// Says `a` and hangs up, without a thread for each connection.
fn greeter() -> Port {
    let port = Port::reserve();
    let listener = port.listen(4096);
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.write_all(b"a\n");
        }
    });
    port
}

/// One connection from each of these clients, all of which must be served.
fn burst(lb: &Balancer, clients: Range<usize>) {
    const THREADS: usize = 8;
    let address = lb.address();
    let visit = move |n| {
        let stream = connect_from(client(n), address);
        stream.expect_bytes("a\n");
        stream.reset();
    };
    thread::scope(|scope| {
        for first in 0..THREADS {
            let share = clients.clone().skip(first).step_by(THREADS);
            scope.spawn(move || share.for_each(visit));
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_burst_from_100_000_addresses_is_served_and_the_guards_still_hold() {
    isolated(|_| {
        let a = greeter();
        let guards = "pool = 'web'\nmax_connections_per_client = 1\nmax_rate_per_client = 100";
        let lb = capped("", guards, a.address()).start();
        let before = Footprint::at_rest(&lb);
        for round in 0..10 {
            let greedy = client(100_000 + round);
            let held = connect_from(greedy, lb.address());
            assert_eq!(held.line(), "a");
            burst(&lb, round * 10_000..(round + 1) * 10_000);
            connect_from(greedy, lb.address()).expect_closed();
        }
        assert_eq!(refused(&lb.status(), "client-connections"), 10);
        expect_recovery(&lb, before);
        expect_short_log(&lb);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_log_that_nobody_reads_loses_counted_lines_and_no_client() {
    const CLIENTS: usize = 25_000;
    isolated(|_| {
        let a = greeter();
        let lb = capped("log.connections = true", "pool = 'web'", a.address()).start();
        let before = Footprint::at_rest(&lb);
        lb.pause_log();
        burst(&lb, 0..CLIENTS);
        expect_no_spinning(&lb);
        expect_recovery(&lb, before);
        let dropped = lb.status()["dropped_log_lines"].as_u64().unwrap() as usize;
        assert!(dropped > 0);
        lb.resume_log();
        eventually("every line is written or counted", || {
            lb.logged("connection closed").len() + dropped == CLIENTS
        });
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn with_no_descriptor_left_a_crowd_waits_and_then_all_of_it_is_served() {
    isolated(|_| {
        let a = Backend::named("a");
        let lb = capped("", "pool = 'web'", a.address())
            .file_limit(4096, 4096)
            .start();
        let before = Footprint::at_rest(&lb);
        let open = served(&lb, b"", b"first");
        // Lowered behind its back, since it otherwise stops short of the limit by itself.
        let limit_files = |current| {
            let limit = Rlimit {
                current: Some(current),
                maximum: Some(4096),
            };
            prlimit(Pid::from_raw(lb.pid() as i32), Resource::Nofile, limit).unwrap();
        };
        limit_files(3);
        let clients = crowd(&lb, 3000);
        lb.wait_log("out of resources");
        expect_no_spinning(&lb);
        // Bulk, for which no pipe can be had.
        thread::scope(|scope| {
            scope.spawn(|| Seeded::new(1).write(&open, 8 << 20).unwrap());
            Seeded::new(1).read(&open, 8 << 20).unwrap();
        });

        limit_files(4096);
        for stream in clients {
            assert_eq!(stream.line(), "a");
        }
        drop(open);
        expect_recovery(&lb, before);
        expect_short_log(&lb);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn with_no_port_left_for_one_upstream_others_serve_and_it_is_not_blamed() {
    const PORTS: usize = 200;
    isolated(|namespace| {
        let (a, b) = (Backend::named("a"), Backend::named("b"));
        let other = format!(
            "[[listener]]\naddress = '127.0.0.2:0'\npool = 'other'\n[pool.other]\nupstreams = ['{b}']"
        );
        let lb = capped("", &format!("pool = 'web'\n{other}"), a.address()).start();
        let before = Footprint::at_rest(&lb);
        let mut doors = lb.listeners();
        doors.sort();
        namespace.sysctl(
            "net.ipv4.ip_local_port_range",
            &format!("20001 {}", 20_000 + PORTS),
        );
        // Clients bring a port from outside that range.
        let visit = |n, door: SocketAddr| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket
                .bind(&SocketAddr::new(client(n), 10_000).into())
                .unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket.connect(&door.into()).ok()?;
            let stream = TcpStream::from(socket);
            stream.try_line().is_ok().then_some(stream)
        };

        let held: Vec<_> = (0..3000).filter_map(|n| visit(n, doors[0])).collect();
        assert!((PORTS / 2..=PORTS).contains(&held.len()), "{}", held.len());
        assert_eq!(
            refused(&lb.status(), "connect-failed"),
            3000 - held.len() as u64
        );
        lb.wait_log("out of resources");
        expect_no_spinning(&lb);
        held.iter().for_each(Peer::ping);
        assert!((3000..3020).all(|n| visit(n, doors[1]).is_some()));

        held.iter().for_each(Peer::reset);
        expect_recovery(&lb, before);
        assert!((4000..4020).all(|n| visit(n, doors[0]).is_some()));
        expect_short_log(&lb);
    });
}
