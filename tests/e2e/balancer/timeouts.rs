//! `idle_timeout`, `half_close_timeout` and `keepalive`.

use std::time::Instant;

use super::*;

/// Sends a byte every 50 ms for 2.5 seconds, which outlasts a timeout of one second.
fn trickle(flows: &[(TcpStream, TcpStream)]) {
    let start = Instant::now();
    while start.elapsed() < ms(2500) {
        for (from, to) in flows {
            from.send("x");
            to.expect_bytes("x");
        }
        std::thread::sleep(ms(50));
    }
}

#[test]
fn an_idle_connection_is_closed_after_idle_timeout() {
    let relay = Relay::new("idle_timeout = '1s'");
    let baseline = relay.lb.descriptors();
    let (client, server) = relay.open();
    assert!(server.is_quiet_for(ms(200)));
    let last_byte = Instant::now();
    transfer(&client, &server, 1, 1);
    client.expect_closed();
    assert!(
        last_byte.elapsed() >= ms(990),
        "closed after {:?}",
        last_byte.elapsed()
    );
    server.expect_closed();
    relay.wait_closed("idle-timeout");
    eventually("its descriptors are closed", || {
        relay.lb.descriptors() <= baseline
    });
}

#[test]
fn traffic_in_one_direction_is_not_idleness() {
    let relay = Relay::new("idle_timeout = '1s'");
    trickle(&relay.both_ways().collect::<Vec<_>>());
}

#[test]
fn a_slow_reader_is_not_idle() {
    let relay = Relay::new("idle_timeout = '1s'\nhalf_close_timeout = '1s'");
    // All that is sent fits the socket buffers, so the balancer has nothing to do while it drains.
    let downloads = [false, true].map(|finished| {
        let (client, server) = relay.open();
        socket2::SockRef::from(&client)
            .set_recv_buffer_size(64 * 1024)
            .unwrap();
        Seeded::new(1).write(&server, 2 * MIB).unwrap();
        if finished {
            server.finish();
        }
        (client, server)
    });
    let mut expected = Seeded::new(1);
    while expected.offset() < 2 * MIB {
        let part = expected.bytes(32 * 1024);
        downloads
            .iter()
            .for_each(|(client, _)| client.expect_bytes(&part));
        std::thread::sleep(ms(40));
    }
}

#[test]
fn a_transfer_that_times_out_with_bytes_in_hand_does_not_end_cleanly() {
    let relay = Relay::new("idle_timeout = '1s'");
    let (client, server) = relay.open();
    fill(&server, 1);
    relay.wait_closed("idle-timeout");
    Seeded::new(1).check(&client.expect_reset());
}

#[test]
fn a_side_that_never_closes_is_freed_after_half_close_timeout() {
    let relay = Relay::new("half_close_timeout = '300ms'\nidle_timeout = 'off'");
    let baseline = relay.lb.descriptors();
    for (finisher, lingerer) in relay.both_ways() {
        assert!(
            finisher.is_quiet_for(ms(400)),
            "the timeout is only for half-closed connections"
        );
        let start = Instant::now();
        finisher.finish();
        assert_eq!(lingerer.rest(), b"");
        relay.wait_closed("half-close-timeout");
        assert!(
            start.elapsed() >= ms(290),
            "closed after {:?}",
            start.elapsed()
        );
        finisher.expect_closed();
        eventually("its descriptors are closed", || {
            relay.lb.descriptors() <= baseline
        });
    }
}

#[test]
fn a_slow_answer_outlasts_half_close_timeout() {
    let relay = Relay::new("half_close_timeout = '1s'");
    let flows: Vec<_> = relay.both_ways().collect();
    flows.iter().for_each(|(_, asker)| asker.finish());
    trickle(&flows);
}

#[test]
fn idle_timeout_holds_for_a_half_closed_connection_too() {
    let relay = Relay::new("idle_timeout = '1s'\nhalf_close_timeout = 'off'");
    let (client, _server) = relay.open();
    client.finish();
    client.expect_closed();
}

#[test]
fn timeouts_that_are_off_or_huge_close_nothing() {
    for value in ["off", "365days"] {
        let names = [
            "idle_timeout",
            "half_close_timeout",
            "connect_timeout",
            "queue_timeout",
        ];
        let relay = Relay::new(&names.map(|name| format!("{name} = '{value}'")).join("\n"));
        let (client, server) = relay.open();
        client.finish();
        assert!(client.is_quiet_for(ms(200)));
        transfer(&server, &client, 1, 10);
    }
}

/// Whether the keepalive timer runs on the balancer's end of `stream`.
fn is_kept_alive(stream: &TcpStream) -> bool {
    let ports = [stream.peer_addr(), stream.local_addr()];
    let [local, remote] = ports.map(|address| format!("0100007F:{:04X}", address.unwrap().port()));
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let row = table.split_once(&format!("{local} {remote} 01 "));
    row.is_some_and(|(_, rest)| rest.split(' ').nth(1).unwrap().starts_with("02:"))
}

#[test]
fn keepalive_is_set_on_both_sides_unless_it_is_off() {
    let (on, off) = (
        Relay::with("keepalive = '1s'", ""),
        Relay::with("keepalive = 'off'", ""),
    );
    let (unwatched, watched) = (off.open(), on.open());
    eventually("the client's side is kept alive", || {
        is_kept_alive(&watched.0)
    });
    eventually("the server's side is kept alive", || {
        is_kept_alive(&watched.1)
    });
    assert!(!is_kept_alive(&unwatched.0) && !is_kept_alive(&unwatched.1));
}
