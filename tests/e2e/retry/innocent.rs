//! Servers that only look as if they had failed.

use super::*;

#[test]
fn a_server_that_only_reads_gets_every_byte_once() {
    with_each_change("", |pair| {
        let (client, server) = pair.open(b"line\n");
        pair.change();
        client.send("last\n");
        client.finish();
        assert_eq!(server.rest(), b"last\n");
        drop(server);
        assert_eq!(client.rest(), b"");
        pair.expect_closed("first", "finished");
        pair.expect_counts(0, 0);
        assert_eq!(pair.second.accepted(), 0);
    });
}

#[test]
fn a_server_that_half_closes_at_once_keeps_its_client_and_all_its_bytes() {
    for other_is_alike in [true, false] {
        with_each_change("", |pair| {
            let (client, server) = pair.open(b"");
            server.finish();
            let other = pair.second.accept();
            if other_is_alike {
                other.finish();
                assert_eq!(client.rest(), b"");
            }
            pair.change();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    Seeded::new(1)
                        .write(&client, 1 << 20)
                        .map(|()| client.finish())
                });
                assert_eq!(Seeded::new(1).read_to_end(&server).unwrap(), 1 << 20);
            });
            assert_eq!(other.rest(), b"");
            pair.expect_closed("first", "finished");
            pair.expect_counts(0, 0);
        });
    }
}

#[test]
fn round_robin_stays_even_over_servers_that_half_close() {
    let sinks = ["a", "b"].map(|name| {
        let sink = |mut stream: TcpStream| {
            stream.finish();
            std::io::copy(&mut stream, &mut std::io::sink()).map(drop)
        };
        Backend::script(sink).called(name)
    });
    let settings = format!("{UNCHECKED}\nbalance = 'round-robin'");
    let lb = Balancer::start(&one_pool(&settings, &[&sinks[0], &sinks[1]]));
    for _ in 0..10 {
        let client = connect(lb.address());
        assert_eq!(client.rest(), b"");
        client.send("x");
    }
    let bytes = || ["a", "b"].map(|name| lb.upstream(name)["bytes_sent"].as_u64().unwrap());
    eventually("all have arrived", || bytes().iter().sum::<u64>() == 10);
    assert_eq!(bytes(), [5, 5]);
}

#[test]
fn a_server_that_tires_of_a_silent_client_is_heard_and_not_blamed() {
    with_each_change("", |pair| {
        let (client, server) = pair.open(b"");
        pair.change();
        assert!(client.is_quiet_for(ms(300)));
        drop(server);
        assert_eq!(client.rest(), b"");
        // This meets a closed socket.
        client.send(REQUEST);
        pair.expect_closed("first", "upstream-reset");
        pair.expect_counts(0, 0);
    });
}

#[test]
fn a_slow_first_reply_stays_with_its_upstream() {
    with_each_change("", |pair| {
        let (client, server) = pair.open(&hello());
        pair.change();
        // Longer than a connect may take.
        assert!(client.is_quiet_for(ms(2200)));
        converse(&client, &server);
        assert_eq!(pair.second.accepted(), 0);
    });
}

#[test]
fn a_client_that_leaves_is_not_retried() {
    let hello = hello();
    let aborts: [(&[u8], _); 3] = [
        (b"", ENDINGS[0]),
        (&hello[..9], ENDINGS[0]),
        (&hello, ENDINGS[1]),
    ];
    let pair = Pair::new("", "", Change::None);
    for (bytes, leave) in aborts {
        let (client, server) = pair.open(bytes);
        leave(client);
        server.expect_closed();
        server.reset();
        pair.lb.wait_log("connection closed");
    }
    pair.expect_counts(0, 0);
    assert_eq!(pair.second.accepted(), 0);
}

#[test]
fn a_server_that_half_closes_gets_its_bytes_while_the_next_is_full() {
    let pair = Pair::new("", "queue_timeout = '1h'", Change::None);
    pair.lb.run(["drain", "first"]).success();
    let _occupant = (connect(pair.lb.address()), pair.second.accept());
    pair.lb.run(["enable", "first"]).success();
    let full = "backup = true, max_connections = 1";
    pair.lb.reload(&pair.config.replace("backup = true", full));
    for resets in [false, true] {
        let (client, server) = pair.open(b"");
        server.finish();
        assert!(client.is_quiet_for(ms(30)));
        client.send("line");
        if resets {
            client.reset();
        }
        server.expect_bytes("line");
    }
}

#[test]
fn a_backup_that_greets_does_not_get_a_server_ejected_for_tiring_of_silent_clients() {
    let pair = Pair::new("", "health.interval = '50ms'", Change::None);
    for n in 0..3 {
        let silent = connect_from(client(n), pair.lb.address());
        // Probes of the suspect come here too. Each stays open for a while, and is then closed.
        let is_client = |server: &TcpStream| server.is_quiet_for(ms(700));
        drop(std::iter::repeat_with(|| pair.first.accept()).find(is_client));
        pair.second_serves(&silent, b"");
    }
    pair.expect_counts(3, 0);
    let before = pair.lb.checks_passed("first");
    eventually("it has been checked since", || {
        pair.lb.checks_passed("first") > before + 2
    });
    assert!(pair.lb.logged("upstream down").is_empty());
}
