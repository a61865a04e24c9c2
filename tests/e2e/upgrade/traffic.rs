//! Connections of every kind, through upgrades.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use super::*;
use crate::operate::web::get;

/// Stops the threads of a scope, also when the test fails.
struct Running<'a>(&'a AtomicBool);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

/// Writes pieces of up to `most` bytes while `running`, and checks them at the other end.
fn flow(from: &TcpStream, to: &TcpStream, seed: u64, most: usize, running: &AtomicBool) {
    thread::scope(|scope| {
        let reader = scope.spawn(|| Seeded::new(seed).read_to_end(to).unwrap());
        let (mut stream, mut sizes) = (Seeded::new(seed), fastrand::Rng::with_seed(seed));
        while running.load(Relaxed) {
            stream.write(from, sizes.usize(1..=most)).unwrap();
            thread::sleep(ms(5));
        }
        from.finish();
        assert_eq!(reader.join().unwrap(), stream.offset());
    });
}

/// Makes one short connection after another to an echoing backend. Says how many.
fn come_and_go(address: SocketAddr, running: &AtomicBool) -> u64 {
    let mut made = 0;
    while running.load(Relaxed) {
        let (stream, bytes) = (connect(address), Seeded::new(made).bytes(2000));
        stream.send(&bytes);
        stream.finish();
        assert!(stream.rest() == bytes);
        made += 1;
        thread::sleep(ms(3));
    }
    made
}

#[test]
fn twenty_upgrades_under_traffic_keep_every_byte_and_leak_nothing() {
    let (backend, echo) = (Backend::manual(), Backend::echo());
    let second = one_pool(UNCHECKED, &[&echo]).replace("web", "echo");
    let lb = Balancer::start(&format!(
        "workers = 2\n{}{second}",
        one_pool(UNCHECKED, &[&backend])
    ));
    let open = || open_pair(&lb, &backend);
    let both_ways = || {
        [open(), {
            let (client, server) = open();
            (server, client)
        }]
    };
    let busy = [200, 20_000, 200_000].map(|most| (most, open()));
    let mut seeds = 100..;
    let mut stall = |(writer, reader)| Stalled::new(writer, reader, seeds.next().unwrap());
    let mut stalled = both_ways().map(&mut stall);
    // The reader's own direction has ended, or the writer's end waits behind its bytes.
    let [half_closed, ending] = [both_ways().map(&mut stall), both_ways().map(&mut stall)];
    half_closed
        .iter()
        .for_each(|stalled| stalled.reader.finish());
    ending.iter().for_each(|stalled| stalled.writer.finish());

    let pipes = || {
        lb.descriptor_targets()
            .iter()
            .filter(|t| t.starts_with("pipe:"))
            .count()
    };
    assert!(pipes() > 2, "no bytes wait in pipes");
    let lasting = || {
        lb.descriptor_targets()
            .iter()
            .filter(|t| !t.starts_with("pipe:"))
            .count()
    };
    let (descriptors, running) = (lasting(), AtomicBool::new(true));
    let mut memory = Vec::new();
    let short = thread::scope(|scope| {
        let (running, stop) = (&running, Running(&running));
        for (most, (client, server)) in &busy {
            scope.spawn(move || flow(client, server, *most as u64, *most, running));
            scope.spawn(move || flow(server, client, *most as u64 + 1, *most, running));
        }
        let short = scope.spawn(|| come_and_go(lb.listeners()[1], running));
        for round in 0..20 {
            assert!(upgrade(&lb) >= 9);
            assert!(
                lb.wait_log("took over")
                    .field("connections")
                    .parse::<u32>()
                    .unwrap()
                    >= 9
            );
            memory.push(lb.resident_bytes());
            if round % 4 == 1 {
                stalled[round / 4 % 2].catch_up();
                stalled[round / 4 % 2].fill();
            }
        }
        eventually("descriptors are as before", || lasting() <= descriptors);
        drop(stop);
        short.join().unwrap()
    });

    // Each stalled direction holds one pipe's worth at most, which is 1 MiB.
    assert!(memory[19] < memory[0] + (8 << 20), "{memory:?}");
    for stalled in half_closed {
        assert_eq!(stalled.writer.rest(), b"");
        stalled.finish();
    }
    for mut stalled in ending {
        stalled.catch_up();
        assert_eq!(stalled.reader.rest(), b"");
        stalled.reader.send("the answer");
        stalled.reader.finish();
        assert_eq!(stalled.writer.rest(), b"the answer");
    }
    stalled.into_iter().for_each(Stalled::finish);
    eventually("the totals count each connection once", || {
        let status = lb.status();
        let finished = |pool: usize| status["pools"][pool]["closed"]["finished"].as_u64();
        (finished(0), finished(1)) == (Some(short), Some(9))
    });
    assert_eq!(lb.status()["upgrades"], 20);
}

#[test]
fn readyz_passes_throughout() {
    let lb = Balancer::start(&format!("{ADMIN}\n{}", one_pool("", &[&Backend::echo()])));
    let running = AtomicBool::new(true);
    thread::scope(|scope| {
        let _stop = Running(&running);
        scope.spawn(|| {
            while running.load(Relaxed) {
                assert_eq!(get(&lb, "/readyz").code, 200);
            }
        });
        (0..5).for_each(|_| assert_eq!(upgrade(&lb), 0));
    });
}

#[test]
fn a_readyz_that_outlasts_the_handover_is_never_told_of_a_stop() {
    let lb = Balancer::start(&format!("{ADMIN}\n{}", one_pool("", &[&Backend::echo()])));
    // The old process waits a second at most. Where a busy machine misses that, it is tried again.
    let answer = eventually_some("the old process answers", || {
        let (old, mut slow) = (lb.pid(), connect(lb.admin_address()));
        slow.send("GET /readyz HTTP/1.1\r\n");
        // Accepted in order, so the old process has the slow one by now.
        assert_eq!(get(&lb, "/readyz").code, 200);
        let upgrading = upgrade_in_background(&lb);
        lb.wait_log("upgrade finished");

        let mut answer = String::new();
        let _ = slow.write_all(b"Host: lb\r\n\r\n");
        let _ = slow.read_to_string(&mut answer);
        upgrading.join().unwrap().success();
        assert_ne!(lb.pid(), old);
        (!answer.is_empty()).then_some(answer)
    });
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
}

#[test]
fn a_client_within_its_hello_follows_even_past_shutdown_timeout() {
    let backend = Backend::manual();
    let pool = one_pool(&format!("{UNCHECKED}\nbalance = 'sni'"), &[&backend]);
    let pool = pool.replace("[[listener]]", "[[listener]]\nhello_timeout = '1m'");
    let lb = Balancer::start(&format!(
        "shutdown_timeout = '1ms'\nlog.connections = true\n{pool}"
    ));
    let (old, client, hello) = (
        lb.pid(),
        connect(lb.address()),
        Hello::named("a.test").bytes(),
    );
    client.send(&hello[..20]);
    eventually("it is accepted", || {
        lb.status()["listeners"][0]["connections_open"] == 1
    });
    let command = upgrade_in_background(&lb);
    lb.wait_log("took over");
    assert!(lb.run(["upgrade"]).failure(1).contains("under way"));
    lb.wait_log("upgrade failed");
    assert!(client.is_quiet_for(ms(100)));

    client.send(&hello[20..]);
    let server = backend.accept();
    server.expect_bytes(&hello);
    command.join().unwrap().success();
    assert_eq!(wait_replaced(&lb, old), 1);
    assert_eq!(upgrade(&lb), 1);
    exchange(&(client, server));
    let closed = lb.wait_log("connection closed");
    assert_eq!(closed.field("key"), "a.test");
    assert_eq!(closed.field("bytes_sent"), (hello.len() + 1).to_string());
}

#[test]
fn a_client_that_is_connecting_follows_with_its_first_bytes() {
    let slow = Backend::silent("slow");
    let lb = Balancer::start(&one_pool(
        &format!("{UNCHECKED}\nconnect_timeout = '1m'"),
        &[&slow],
    ));
    let (old, client) = (lb.pid(), connect(lb.address()));
    client.send("first");
    eventually("it is connecting", || {
        lb.upstream("slow")["connections_open"] == 1
    });
    let command = upgrade_in_background(&lb);
    lb.wait_log("took over");
    slow.start();
    client.expect_bytes("slow\nfirst");
    command.join().unwrap().success();
    assert_eq!(wait_replaced(&lb, old), 1);
    client.ping();
    assert_eq!(lb.upstream("slow")["connections_total"], 1);
}

#[test]
fn queued_clients_go_on_waiting_for_a_place() {
    let a = Backend::named("a");
    let pool = one_pool(&format!("{UNCHECKED}\nqueue_timeout = '1m'"), &[&a]);
    let lb = Balancer::start(&pool.replace("name =", "max_connections = 1, name ="));
    let holder = connect(lb.address());
    assert_eq!(holder.line(), "a");
    let queued = [(); 3].map(|()| connect(lb.address()));
    for client in &queued {
        client.send("early");
        client.finish();
    }
    let all_wait = || eventually("they are queued", || lb.status()["pools"][0]["queued"] == 3);
    all_wait();
    assert_eq!(upgrade(&lb), 4);
    all_wait();
    holder.finish();
    for client in queued {
        assert_eq!(client.rest(), b"a\nearly");
    }
}

#[test]
fn sigusr2_upgrades_and_a_reset_is_still_passed_on() {
    let backend = Backend::manual();
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&backend]));
    let (old, ends) = (lb.pid(), open_pair(&lb, &backend));
    lb.signal(Signal::USR2);
    assert_eq!(wait_replaced(&lb, old), 1);
    exchange(&ends);
    ends.1.reset();
    ends.0.expect_reset();
    lb.signal(Signal::TERM);
    assert_eq!(lb.wait_exit(), Some(0));
}

#[test]
fn a_changed_number_of_workers_takes_effect() {
    let a = Backend::named("a");
    let config = |workers| format!("workers = {workers}\n{}", one_pool(UNCHECKED, &[&a]));
    let lb = Balancer::start(&config(1));
    let mut open = Vec::new();
    for workers in [4, 3, 1] {
        lb.reload(&config(workers));
        assert_eq!(upgrade(&lb), open.len());
        assert_eq!(lb.status()["workers"], workers);
        // Enough to land on each of the listener's sockets.
        for _ in 0..40 {
            open.push(connect(lb.address()));
            assert_eq!(open.last().unwrap().line(), "a");
        }
        open.iter().for_each(Peer::ping);
    }
}

#[test]
fn fewer_workers_share_new_clients_evenly() {
    let port = Port::reserve();
    let _never_accepts = port.listen(4096);
    let pool = one_pool(UNCHECKED, &[]).replace("[]", &format!("['{port}']"));
    let lb = Balancer::start(&format!("workers = 4\n{pool}"));
    lb.reload(&format!("workers = 3\n{pool}"));
    upgrade(&lb);
    let address = lb.address();
    (0..600).for_each(|_| connect(address).send("x"));
    eventually("all relay", || {
        lb.status()["pools"][0]["upstreams"][0]["connections_total"] == 600
    });
    // Each worker has one epoll set, with two sockets for a connection. Half of the clients, which
    // one worker gets if it has two of four listening sockets, would be 600 of them.
    let files = std::fs::read_dir(format!("/proc/{}/fdinfo", lb.pid())).unwrap();
    let texts = files.filter_map(|file| std::fs::read_to_string(file.ok()?.path()).ok());
    let busiest = texts.map(|text| text.matches("tfd:").count()).max();
    assert!((400..520).contains(&busiest.unwrap()), "{busiest:?}");
}

#[test]
fn unix_sockets_move_too_and_the_last_process_removes_its_file() {
    let launch = Balancer::with(
        "[[listener]]\naddress = 'unix:in'\npool = 'web'\n\
         [pool.web]\nhealth.check = 'none'\nupstreams = ['unix:out']",
    );
    let backend = UnixListener::bind(launch.dir().join("out")).unwrap();
    backend.set_nonblocking(true).unwrap();
    let lb = launch.start();
    let mut open = Vec::new();
    for _ in 0..2 {
        let client = UnixStream::connect(lb.dir().join("in")).unwrap();
        open.push((
            client,
            eventually_some("it connects", || backend.accept().ok()).0,
        ));
        assert_eq!(upgrade(&lb), open.len());
    }
    for (mut client, mut server) in open {
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        client.write_all(b"whole").unwrap();
        drop(client);
        let mut got = String::new();
        server.read_to_string(&mut got).unwrap();
        assert_eq!(got, "whole");
    }
    lb.signal(Signal::TERM);
    lb.wait_exit();
    assert!(!lb.dir().join("in").exists());
}

#[test]
#[ignore = "needs a limit of 12,000 open files"]
fn five_thousand_connections_move() {
    const COUNT: usize = 5000;
    let port = Port::reserve();
    let backend = port.listen(128);
    let pool = one_pool(UNCHECKED, &[]).replace("[]", &format!("['{port}']"));
    let lb = Balancer::start(&pool);
    let address = lb.address();
    let open: Vec<_> = (0..COUNT)
        .map(|n| {
            (
                connect_from(client(n), address),
                backend.accept().unwrap().0,
            )
        })
        .collect();
    open.iter().for_each(exchange);
    let began = Instant::now();
    assert_eq!(upgrade(&lb), COUNT);
    let (took, paused) = (
        began.elapsed(),
        lb.logged("upgrade finished")[0].field("paused"),
    );
    open.iter().for_each(exchange);
    println!("{COUNT} connections: paused {paused}, {took:?} until the old process was gone");
}
