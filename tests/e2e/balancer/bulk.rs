//! Large transfers, stalled readers, and the buffers and pipes that carry them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use super::*;

fn pipes(lb: &Balancer) -> usize {
    lb.descriptor_targets()
        .iter()
        .filter(|target| target.starts_with("pipe:"))
        .count()
}

#[test]
fn both_directions_carry_bulk_at_once_on_several_workers() {
    let backend = Backend::echo();
    let lb = Balancer::start(&format!("workers = 3\n{}", one_pool("", &[&backend])));
    thread::scope(|scope| {
        for seed in 0..8 {
            let stream = connect(lb.address());
            scope.spawn(move || transfer(&stream, &stream, seed, 6 * MIB));
        }
    });
    assert_eq!(lb.status()["workers"], 3);
}

#[test]
fn a_flow_may_change_between_bulk_and_small_messages() {
    let relay = Relay::new("");
    let (client, server) = relay.open();
    let mut random = fastrand::Rng::with_seed(1);
    for seed in 0..120 {
        let power = random.u32(0..21);
        let length = (1 << power) + random.usize(0..3);
        let (from, to) = if random.bool() {
            (&client, &server)
        } else {
            (&server, &client)
        };
        transfer(from, to, seed, length - usize::from(length > 1));
    }
    client.finish();
    assert_eq!(server.rest(), b"");
    server.finish();
    assert_eq!(client.rest(), b"");
}

#[test]
fn a_stalled_reader_holds_back_its_writer_and_nobody_else() {
    let relay = Relay::new("");
    let (other_client, other_server) = relay.open();
    let memory = relay.lb.resident_bytes();
    for (from, to) in relay.both_ways() {
        let length = fill(&from, 1);
        assert!(length < 128 * MIB, "{length} bytes were taken");
        assert!(relay.lb.resident_bytes() < memory + 4 * MIB as u64);

        let busy = relay.lb.cpu_time();
        assert!(other_client.is_quiet_for(ms(400)));
        assert!(relay.lb.cpu_time() - busy < ms(100), "it spins");

        transfer(&other_client, &other_server, 2, MIB);
        transfer(&to, &from, 3, MIB);
        Seeded::new(1).read(&to, length).unwrap();
    }
}

/// How often the balancer's workers have gone to sleep, and so how often they were woken.
fn wake_ups(lb: &Balancer) -> u64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", lb.pid())).unwrap();
    let statuses = threads.map(|t| std::fs::read_to_string(t.unwrap().path().join("status")));
    let workers = statuses.flatten().filter(|s| s.contains("ringlb-worker"));
    let count = |status: String| {
        let rest = status.split_once("\nvoluntary_ctxt_switches:").unwrap().1;
        rest.split_whitespace().next().unwrap().parse::<u64>()
    };
    workers.map(count).map(Result::unwrap).sum()
}

/// Writes until `from`'s bytes stay unread in the balancer's socket, which has room for more.
fn stall(lb: &Balancer, from: &TcpStream) -> Seeded {
    let relayed = || {
        let upstream = &lb.status()["pools"][0]["upstreams"][0];
        let count = |name: &str| upstream[name].as_u64().unwrap() as usize;
        count("bytes_sent") + count("bytes_received")
    };
    let (before, mut sent) = (relayed(), Seeded::new(1));
    let caught_up = |sent: &Seeded| (relayed() - before == sent.offset()).then_some(());
    // The kernel finds a little more room at first, so one unread write proves nothing.
    let mut unread_writes = 0;
    while unread_writes < 4 {
        let length = if unread_writes == 0 { 64 * 1024 } else { 1 };
        sent.write(from, length).unwrap();
        unread_writes = match poll(ms(150), || caught_up(&sent)) {
            Some(()) => 0,
            None => unread_writes + 1,
        };
    }
    sent
}

#[test]
fn packets_with_nowhere_to_go_wake_no_worker_and_arrive_later() {
    let relay = Relay::new("");
    for (from, to) in relay.both_ways() {
        from.set_nodelay(true).unwrap();
        let mut sent = stall(&relay.lb, &from);

        let before = wake_ups(&relay.lb);
        for _ in 0..200 {
            sent.write(&from, 1).unwrap();
            assert!(from.is_quiet_for(ms(1)));
        }
        let woken = wake_ups(&relay.lb) - before;
        assert!(woken < 50, "woken {woken} times by 200 packets");

        transfer(&to, &from, 2, MIB);
        from.finish();
        assert_eq!(Seeded::new(1).read_to_end(&to).unwrap(), sent.offset());
    }
}

#[test]
fn small_exchanges_go_on_beside_an_endless_transfer_on_one_worker() {
    let relay = Relay::new("");
    let (source, sink) = relay.open();
    let done = AtomicBool::new(false);
    let give_up = std::time::Instant::now() + PATIENCE;
    thread::scope(|scope| {
        scope.spawn(|| {
            let chunk = vec![0; MIB];
            while !done.load(Ordering::Relaxed) {
                assert!(
                    std::time::Instant::now() < give_up,
                    "the small exchanges starved"
                );
                source.send(&chunk);
            }
            source.finish();
        });
        scope.spawn(|| std::io::copy(&mut &sink, &mut std::io::sink()).unwrap());
        for seed in 0..20 {
            let (client, server) = relay.open();
            transfer(&client, &server, seed, 10);
        }
        done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn the_bytes_of_an_aborted_transfer_reach_no_other_connection() {
    let relay = Relay::new("");
    for reader_aborts in [true, false] {
        for (from, to) in relay.both_ways() {
            transfer(&from, &to, 1, 2 * MIB);
            fill(&from, 2);
            if reader_aborts {
                to.reset();
            } else {
                from.reset();
                to.expect_reset();
            }
            relay.lb.wait_log("connection closed");

            let (client, server) = relay.open();
            transfer(&client, &server, 3, 2 * MIB);
            transfer(&server, &client, 4, 2 * MIB);
            client.finish();
            server.finish();
            assert_eq!((client.rest(), server.rest()), (vec![], vec![]));
            relay.wait_closed("finished");
        }
    }
}

#[test]
fn bulk_goes_through_a_pipe_that_is_closed_afterwards() {
    let relay = Relay::new("");
    let (client, server) = relay.open();
    let before = pipes(&relay.lb);
    expect_splicing(&relay.lb, &server, &client);
    eventually("it is closed", || pipes(&relay.lb) == before);
}

fn expect_splicing(lb: &Balancer, from: &TcpStream, to: &TcpStream) {
    let before = pipes(lb);
    eventually("it has a pipe", || {
        let length = fill(from, 1);
        let spliced = pipes(lb) > before;
        Seeded::new(1).read(to, length).unwrap();
        spliced
    });
}

#[test]
fn bulk_is_copied_while_no_pipe_can_be_had() {
    let relay = Relay::new("");
    let (client, server) = relay.open();
    let before = pipes(&relay.lb);
    let shortage = resources::Shortage::begin(&relay.lb);
    let length = fill(&server, 1);
    transfer(&client, &server, 2, 8 * MIB);
    Seeded::new(1).read(&client, length).unwrap();
    assert_eq!(pipes(&relay.lb), before);
    drop(shortage);
    expect_splicing(&relay.lb, &server, &client);
}

#[test]
fn a_connection_that_is_idle_after_bulk_holds_two_descriptors() {
    const CONNECTIONS: usize = 40;
    let relay = Relay::new("");
    let after_bulk = |seed| {
        let (client, server) = relay.open();
        transfer(&server, &client, seed as u64, MIB);
        (client, server)
    };
    let _first = after_bulk(0);
    let (sockets, spare_pipes) = (relay.lb.sockets(), pipes(&relay.lb));
    let _idle: Vec<_> = (0..CONNECTIONS).map(after_bulk).collect();
    assert_eq!(relay.lb.sockets(), sockets + 2 * CONNECTIONS);
    // One transfer at a time needs one pipe, which the first may not have made.
    eventually("its pipes are given back", || {
        pipes(&relay.lb) <= spare_pipes + 2
    });
}

#[test]
fn an_idle_connection_holds_no_buffer() {
    const CONNECTIONS: u64 = 300;
    let backend = Backend::echo();
    let lb = Balancer::start(&format!(
        "workers = 1\n{}",
        one_pool(UNCHECKED, &[&backend])
    ));
    let used = |seed| {
        let stream = connect(lb.address());
        stream.send(Seeded::new(seed).bytes(16 * 1024));
        Seeded::new(seed).read(&stream, 16 * 1024).unwrap();
        stream
    };
    let _first = used(0);
    let before = lb.resident_bytes();
    let _idle: Vec<_> = (0..CONNECTIONS).map(used).collect();
    let each = lb.resident_bytes().saturating_sub(before) / CONNECTIONS;
    assert!(each < 8 * 1024, "{each} bytes for each connection");
}

#[test]
#[ignore = "needs root, iproute2 and setpriv"]
fn bulk_arrives_whole_past_the_pipe_allowance_of_an_unprivileged_user() {
    // With the default buffers, these stalled transfers use up the machine's memory for TCP.
    let namespace = Namespace::new();
    namespace.sysctl("net.ipv4.tcp_rmem", "4096 131072 1048576");
    namespace.sysctl("net.ipv4.tcp_wmem", "4096 16384 1048576");
    namespace.enter(stall_past_the_pipe_allowance);
}

fn stall_past_the_pipe_allowance() {
    use std::os::unix::fs::PermissionsExt;

    let backend = Backend::manual();
    let launch = Balancer::with(&format!(
        "workers = 4\n{}",
        one_pool(UNCHECKED, &[&backend])
    ));
    let (binary, socket) = (launch.dir().join("ringlb"), launch.dir().join("control"));
    std::fs::copy(BINARY, &binary).unwrap();
    std::os::unix::fs::chown(launch.dir(), Some(64_123), None).unwrap();
    std::fs::set_permissions(launch.dir(), PermissionsExt::from_mode(0o700)).unwrap();
    let lb = launch
        .binary(binary)
        .args(["run", "--socket", socket.to_str().unwrap()])
        .wrapper([
            "setpriv",
            "--reuid=64123",
            "--regid=64123",
            "--clear-groups",
        ])
        .start();

    // The allowance is 64 MiB, and each stalled transfer would like a pipe of 1 MiB.
    let pairs: Vec<_> = (0..80)
        .map(|_| (connect(lb.address()), backend.accept()))
        .collect();
    let stall = |(seed, (client, server)): (u64, &(TcpStream, TcpStream))| {
        socket2::SockRef::from(server)
            .set_send_buffer_size(256 * 1024)
            .unwrap();
        transfer(server, client, seed, MIB);
        fill(server, seed)
    };
    let lengths: Vec<_> = thread::scope(|scope| {
        let spawn = |pair| scope.spawn(move || stall(pair));
        let stalling: Vec<_> = (0..).zip(&pairs).map(spawn).collect();
        stalling
            .into_iter()
            .map(|one| one.join().unwrap())
            .collect()
    });
    for (seed, (client, _)) in pairs.iter().enumerate() {
        Seeded::new(seed as u64)
            .read(client, lengths[seed])
            .unwrap();
    }
}
