//! `load_factor`, an upstream's `max_connections`, and the queue.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use super::*;

fn wait_queued(lb: &Balancer, clients: usize) {
    eventually("the queue has its length", || {
        lb.status()["pools"][0]["queued"] == clients
    });
}

/// One upstream with one place.
fn one_place(backend: &Backend, queue_timeout: &str) -> String {
    let settings = format!("{UNCHECKED}\nqueue_timeout = '{queue_timeout}'");
    format!(
        "workers = 3\n{}",
        pool_of(&settings, &[(backend, "max_connections = 1")])
    )
}

#[test]
fn load_factor_bounds_a_busy_key_under_concurrent_connections() {
    let [a, b, c] = three();
    let pool = pool_of(
        "load_factor = 1.25",
        &[(&a, ""), (&b, ""), (&c, "weight = 2")],
    );
    let lb = Balancer::start(&format!("workers = 4\n{pool}"));
    let busy = client_of(&lb, &["a", "b"]);
    let mut held = Vec::new();
    let mut names = Vec::new();
    for _ in 0..5 {
        // All of a burst is in the backlog before the workers race for it.
        lb.signal(Signal::STOP);
        let burst: Vec<_> = (0..32).map(|_| connect_from(busy, lb.address())).collect();
        lb.signal(Signal::CONT);
        names.extend(burst.iter().map(Peer::line));
        held.extend(burst);
        for (name, quarters) in [("a", 1), ("b", 1), ("c", 2)] {
            let bound = (held.len() * quarters * 5).div_ceil(16);
            assert!(
                count(&names, name) <= bound,
                "{name} has {} of {}",
                count(&names, name),
                held.len()
            );
        }
    }
    assert!(
        count(&names, "a") > held.len() / 4,
        "the owner has more than its plain share"
    );
}

#[test]
fn load_factor_moves_nobody_while_there_is_no_load() {
    let [a, b, c] = three();
    let lb = Balancer::start(&format!(
        "log.connections = true\n{}",
        one_pool("load_factor = 1.1", &[&a, &b, &c])
    ));
    for (n, owner) in predicted(&lb, &[]).into_iter().enumerate().take(20) {
        assert_eq!(who(client(n), lb.address()), owner);
        lb.wait_log("connection closed");
        eventually("the pool is empty", || {
            lb.status()["pools"][0]["connections_open"] == 0
        });
    }
}

#[test]
fn load_factor_refuses_nobody_when_a_removed_upstream_holds_most_connections() {
    let [a, b, c] = three();
    let settings = format!("{UNCHECKED}\nload_factor = 1.25");
    let lb = Balancer::start(&one_pool(&settings, &[&c]));
    let _old: Vec<_> = (0..20).map(|n| hold(&lb, client(n))).collect();
    lb.reload(&one_pool(&settings, &[&a, &b]));
    let new: Vec<_> = (0..60).map(|_| hold(&lb, client(0))).collect();
    let names: Vec<_> = new.iter().map(|(_, name)| name.clone()).collect();
    assert!(
        count(&names, "a").max(count(&names, "b")) <= 50,
        "{names:?}"
    );
}

#[test]
fn a_full_upstream_passes_keys_down_their_failover_order() {
    let [a, b, c] = three();
    let two = "max_connections = 2";
    let lb = Balancer::start(&pool_of("", &[(&a, two), (&b, two), (&c, two)]));
    let source = client_of(&lb, &["b", "c", "a"]);
    let held = [(); 6].map(|()| hold(&lb, source));
    assert_eq!(
        held.each_ref().map(|(_, name)| name),
        ["b", "b", "c", "c", "a", "a"]
    );
    drop(held);
    eventually("b has room", || lb.upstream("b")["connections_open"] == 0);
    assert_eq!(who(source, lb.address()), "b");
}

#[test]
fn max_connections_holds_while_clients_come_and_go_on_several_workers() {
    let most = Arc::new(AtomicUsize::new(0));
    let counting = |name| {
        let (most, open) = (Arc::clone(&most), AtomicUsize::new(0));
        let script = move |mut stream: TcpStream| {
            most.fetch_max(open.fetch_add(1, SeqCst) + 1, SeqCst);
            stream.write_all(b"hello\n")?;
            stream.read_exact(&mut [0])?;
            // Before the close, and so before the balancer can give the place away.
            open.fetch_sub(1, SeqCst);
            Ok(())
        };
        Backend::script(script).called(name)
    };
    let (a, b) = (counting("a"), counting("b"));
    for balance in ["client-ip", "round-robin", "least-connections"] {
        let settings = format!("{UNCHECKED}\nqueue_timeout = '1h'\nbalance = '{balance}'");
        let pool = pool_of(
            &settings,
            &[(&a, "max_connections = 3"), (&b, "max_connections = 3")],
        );
        let lb = Balancer::start(&format!("workers = 4\n{pool}"));
        let visit = |n| {
            let (stream, _) = hold(&lb, client(n));
            thread::sleep(ms(1));
            stream.send("x");
            stream.rest();
        };
        thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| (0..12).for_each(visit));
            }
        });
        assert!(most.load(SeqCst) <= 3, "{balance} let {most:?} in at once");
        eventually("every place is free", || {
            lb.status()["pools"][0]["connections_open"] == 0
        });
    }
    assert_eq!(a.accepted() + b.accepted(), 3 * 16 * 12);
}

#[test]
fn queued_clients_get_a_place_in_their_order_of_arrival() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_place(&a, "1h"));
    let (mut holder, _) = hold(&lb, client(0));
    let queue = [1, 2, 3, 4].map(|n| {
        let stream = connect(lb.address());
        stream.send("early");
        wait_queued(&lb, n);
        stream
    });
    for next in queue {
        assert!(next.is_quiet_for(ms(10)));
        holder.finish();
        assert_eq!(next.line(), "a");
        next.expect_bytes("early");
        holder = next;
    }
    wait_queued(&lb, 0);
}

#[test]
fn a_queued_client_is_closed_at_queue_timeout() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_place(&a, "300ms"));
    let (holder, _) = hold(&lb, client(0));
    let start = Instant::now();
    connect(lb.address()).expect_closed();
    assert!(
        start.elapsed() >= ms(290),
        "closed after {:?}",
        start.elapsed()
    );
    wait_refusal(&lb, "queue-timeout");
    wait_queued(&lb, 0);
    holder.ping();
    assert_eq!(a.accepted(), 1);
}

#[test]
fn a_client_that_leaves_the_queue_does_not_block_the_next() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_place(&a, "1h"));
    let (holder, _) = hold(&lb, client(0));
    let leaver = connect(lb.address());
    wait_queued(&lb, 1);
    let stayer = connect(lb.address());
    wait_queued(&lb, 2);
    leaver.reset();
    wait_queued(&lb, 1);
    holder.finish();
    assert_eq!(stayer.line(), "a");
    assert_eq!(a.accepted(), 2);
}

#[test]
fn a_client_that_was_refused_does_not_block_the_queue() {
    let (a, b) = (Backend::refusing("a"), Backend::named("b"));
    let settings = format!("{UNCHECKED}\nqueue_timeout = '1h'");
    let lb = Balancer::start(&pool_of(
        &settings,
        &[(&a, ""), (&b, "max_connections = 1")],
    ));
    let _holder = hold(&lb, client(0));
    let _refused = connect(lb.address());
    wait_queued(&lb, 1);
    a.start();
    assert_eq!(who(client(1), lb.address()), "a");
}

#[test]
fn a_reload_that_makes_room_serves_the_whole_queue() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_place(&a, "1h"));
    let _holder = hold(&lb, client(0));
    let queue = [(); 3].map(|()| connect(lb.address()));
    wait_queued(&lb, 3);
    lb.reload(&one_place(&a, "1h").replace("max_connections = 1", "max_connections = 4"));
    assert_eq!(queue.each_ref().map(Peer::line), ["a"; 3]);
    // The limit counts connections from before the reload.
    let _fifth = connect(lb.address());
    wait_queued(&lb, 1);
}

#[test]
fn a_recovery_serves_the_queue() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let settings = format!("{CHECKED_OFTEN}\nqueue_timeout = '1h'");
    let lb = Balancer::start(&pool_of(
        &settings,
        &[(&a, "max_connections = 1"), (&b, "")],
    ));
    let _holder = hold(&lb, client(0));
    let waiting = connect(lb.address());
    wait_queued(&lb, 1);
    b.start();
    assert_eq!(waiting.line(), "b");
}

#[test]
fn a_backup_takes_no_overflow_from_an_upstream_that_is_up() {
    let [a, b, _] = three();
    let upstreams = [(&a, "max_connections = 1"), (&b, "backup = true")];
    let lb = Balancer::start(&pool_of("queue_timeout = '1h'", &upstreams));
    let (holder, _) = hold(&lb, client(0));
    let waiting = connect(lb.address());
    wait_queued(&lb, 1);
    holder.finish();
    assert_eq!(waiting.line(), "a");
}
