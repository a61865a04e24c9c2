//! Clients that go on to the next upstream by default.

use std::io::Read;

use super::*;

#[test]
fn a_hello_goes_on_when_its_upstream_hangs_up_or_resets() {
    for end in ENDINGS {
        with_each_change("", |pair| {
            let hello = hello();
            let (client, server) = pair.open(&hello);
            pair.change();
            end(server);
            let server = pair.second_serves(&client, &hello);
            pair.expect_counts(1, 0);
            let address = pair.first.to_string();
            let fields = [("address", &*address), ("saved", "true")];
            pair.lb.wait_log_with("upstream failed a client", &fields);
            assert_eq!(pair.lb.upstream("first")["connections_open"], 0);
            drop((client, server));
            pair.expect_closed("second", "finished");
        });
    }
}

#[test]
fn a_client_that_waits_for_a_greeting_goes_on() {
    for end in ENDINGS {
        with_each_change("", |pair| {
            let (client, server) = pair.open(b"");
            pair.change();
            end(server);
            pair.second_serves(&client, b"");
            pair.expect_counts(1, 0);
        });
    }
}

#[test]
fn a_hello_in_pieces_goes_on_whichever_piece_was_last() {
    let hello = Hello::named("a.test")
        .padding(20_000)
        .records_of(900)
        .bytes();
    for (end, cut) in ENDINGS.into_iter().cycle().zip([1, 4, 6, 17_000]) {
        with_each_change("", |pair| {
            let (client, server) = pair.open(&hello[..cut / 2]);
            pair.change();
            client.send(&hello[cut / 2..cut]);
            server.expect_bytes(&hello[cut / 2..cut]);
            end(server);
            let server = pair.second.accept();
            server.expect_bytes(&hello[..cut]);
            client.send(&hello[cut..]);
            server.expect_bytes(&hello[cut..]);
            converse(&client, &server);
        });
    }
}

#[test]
fn a_hello_that_comes_after_the_hang_up_goes_on() {
    let pair = Pair::new("", "", Change::None);
    let (client, server) = pair.open(b"");
    drop(server);
    let (server, hello) = (pair.second.accept(), hello());
    client.send(&hello);
    server.expect_bytes(&hello);
    converse(&client, &server);
}

#[test]
fn a_client_that_is_between_two_upstreams_outlasts_a_change() {
    with_each_change("", |pair| {
        let hello = hello();
        let (client, server) = pair.open(&hello);
        server.finish();
        let mut next = pair.second.accept();
        next.expect_bytes(&hello);
        pair.change();
        // A new process dials again, unless the old one had already made up its mind.
        if !next.is_quiet_for(ms(50)) {
            next = pair.second.accept();
            next.expect_bytes(&hello);
        }
        converse(&client, &next);
        pair.expect_counts(1, 0);
    });
}

#[test]
fn it_goes_on_in_its_keys_order_under_every_balance() {
    for balance in ["client-ip", "sni", "round-robin", "least-connections"] {
        let dead = ["x", "y"].map(|name| Backend::script(|_| Ok(())).called(name));
        let [a, b] = ["a", "b"].map(Backend::named);
        let settings = format!("{UNCHECKED}\nbalance = '{balance}'");
        let lb = Balancer::start(&one_pool(&settings, &[&dead[0], &a, &dead[1], &b]));
        let key = |n| match balance {
            "sni" => format!("{n}.test"),
            _ => client(n).to_string(),
        };
        let reached = (0..24).map(|n| {
            let stream = connect_from(client(n), lb.address());
            let hello = Hello::named(format!("{n}.test")).bytes();
            stream.send(&hello);
            let name = stream.line();
            stream.expect_bytes(&hello);
            name
        });
        let reached: Vec<_> = reached.collect();
        assert!(dead[0].accepted() > 0 && dead[1].accepted() > 0);
        if matches!(balance, "client-ip" | "sni") {
            let orders = lb.which(&["--order"], (0..24).map(key));
            let alive = orders
                .iter()
                .map(|o| o.split('\t').find(|&name| name < "x").unwrap());
            assert_eq!(reached, alive.collect::<Vec<_>>());
        }
    }
}

#[test]
fn each_upstream_gets_the_proxy_header_and_the_request_for_tls() {
    const HEADER: &str = "PROXY TCP4 192.0.2.7 192.0.2.1 4000 5432\r\n";
    const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
    let listener = "starttls = 'postgres'\naccept_proxy_from = '127.0.0.1'";
    let accept = |backend: &Backend| {
        let server = backend.accept();
        server.expect_bytes([HEADER.as_bytes(), &SSL_REQUEST].concat());
        server
    };
    for agrees in [true, false] {
        with_listener(listener, "send_proxy = 'v1'", |pair| {
            let (client, hello) = (connect(pair.lb.address()), hello());
            client.send([HEADER.as_bytes(), &SSL_REQUEST].concat());
            client.expect_bytes("S");
            client.send(&hello);
            let server = accept(&pair.first);
            if agrees {
                server.send("S");
                server.expect_bytes(&hello);
                pair.change();
            }
            drop(server);
            let server = accept(&pair.second);
            server.send("S");
            server.expect_bytes(&hello);
            converse(&client, &server);
            pair.expect_counts(1, 0);
        });
    }
}

#[test]
fn the_end_of_the_clients_stream_goes_on_too() {
    with_each_change("", |pair| {
        let hello = hello();
        let (client, server) = pair.open(&hello);
        client.finish();
        assert_eq!(server.rest(), b"");
        pair.change();
        server.reset();
        let server = pair.second.accept();
        assert_eq!(server.rest(), hello);
        server.send("reply");
        drop(server);
        assert_eq!(client.rest(), b"reply");
        // The first may only have followed a client that left.
        pair.expect_counts(0, 0);
    });
}

#[test]
fn when_the_tries_run_out_the_client_sees_the_upstreams_own_ending() {
    for (end, clean) in ENDINGS.into_iter().zip([true, false]) {
        with_each_change("", |pair| {
            let hello = hello();
            let (mut client, server) = pair.open(&hello);
            pair.change();
            end(server);
            let server = pair.second.accept();
            server.expect_bytes(&hello);
            end(server);
            match clean {
                true => assert_eq!(client.read(&mut [0]).unwrap(), 0),
                false => assert_eq!(client.expect_reset(), b""),
            }
            pair.expect_counts(0, 1);
            assert_eq!((pair.first.accepted(), pair.second.accepted()), (1, 1));
        });
    }
}

#[test]
fn an_upstream_that_failed_a_client_has_room_for_it_again() {
    let only = Backend::manual();
    let pool = one_pool(&format!("{UNCHECKED}\nretry_for = '1h'"), &[]);
    let upstreams = format!("[{}]", only.upstream("max_connections = 1"));
    let lb = Balancer::start(&pool.replace("[]", &upstreams));
    let (client, hello) = (connect(lb.address()), hello());
    client.send(&hello);
    let server = only.accept();
    server.expect_bytes(&hello);
    server.reset();
    let server = only.accept();
    server.expect_bytes(&hello);
    converse(&client, &server);
}

#[test]
fn a_waiting_client_follows_its_listener_to_another_pool() {
    let pair = Pair::new("", "", Change::None);
    let (other, hello) = (Backend::manual(), hello());
    let (client, server) = pair.open(&hello);
    pair.lb
        .reload(&one_pool(UNCHECKED, &[&other]).replace("web", "next"));
    server.reset();
    let server = other.accept();
    server.expect_bytes(&hello);
    converse(&client, &server);
}

#[test]
fn what_follows_a_hello_after_the_hang_up_goes_only_to_the_next() {
    const CHANGE_CIPHER_SPEC: [u8; 6] = [20, 3, 3, 0, 1, 1];
    let (pair, hello) = (Pair::new("", "", Change::None), hello());
    let (client, server) = pair.open(&hello);
    drop(server);
    let server = pair.second.accept();
    server.expect_bytes(&hello);
    client.send(CHANGE_CIPHER_SPEC);
    server.expect_bytes(CHANGE_CIPHER_SPEC);
    converse(&client, &server);
    pair.expect_counts(1, 0);
}

#[test]
fn an_upstream_that_is_tried_and_left_with_part_of_a_request_is_reset() {
    let pair = Pair::new("", "retry = 'always'", Change::None);
    let (client, server) = pair.open(REQUEST);
    server.finish();
    let tried = pair.second.accept();
    tried.expect_bytes(REQUEST);
    client.reset();
    tried.expect_reset();
}

#[test]
fn retry_for_outlasts_a_server_that_hung_before_its_greeting() {
    for (end, setting) in ENDINGS.into_iter().zip(["greeting_timeout = '1h'", ""]) {
        let only = Backend::manual();
        let settings = format!("{UNCHECKED}\nretry_for = '1h'\n{setting}");
        let lb = Balancer::start(&one_pool(&settings, &[&only]));
        let (client, server) = (connect(lb.address()), only.accept());
        assert!(client.is_quiet_for(ms(300)));
        end(server);
        converse(&client, &only.accept());
    }
}

#[test]
fn a_hello_goes_on_when_a_write_finds_its_unix_upstream_gone() {
    let (folder, next, hello) = (tempfile::tempdir().unwrap(), Backend::manual(), hello());
    let path = folder.path().join("first.sock");
    let first = std::os::unix::net::UnixListener::bind(&path).unwrap();
    let upstreams = format!(
        "['unix:{}', {}]",
        path.display(),
        next.upstream("backup = true")
    );
    let lb = Balancer::start(&one_pool(UNCHECKED, &[]).replace("[]", &upstreams));
    let client = connect(lb.address());
    client.send(&hello[..20]);
    let mut server = first.accept().unwrap().0;
    server.read_exact(&mut [0]).unwrap();
    lb.while_stopped(|| {
        client.send(&hello[20..]);
        drop(server);
    });
    let server = next.accept();
    server.expect_bytes(&hello);
    converse(&client, &server);
}
