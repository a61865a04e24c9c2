//! What is never sent twice, unless `retry = "always"`.

use super::*;

/// Resets the first upstream once it has `bytes`, and asserts that the client is lost.
fn is_lost(pool: &str, bytes: &[u8]) {
    with_each_change(pool, |pair| {
        let (client, server) = pair.open(bytes);
        pair.change();
        server.reset();
        assert_eq!(client.expect_reset(), b"");
        pair.expect_closed("first", "upstream-reset");
        pair.expect_counts(0, 1);
        assert_eq!(pair.second.accepted(), 0);
    });
}

#[test]
fn a_request_is_not_sent_twice() {
    is_lost("", REQUEST);
}

#[test]
fn early_data_is_not_sent_twice() {
    is_lost("", &[&hello()[..], &[23, 3, 3, 0, 2, b'h', b'i']].concat());
}

#[test]
fn with_connect_not_even_a_hello_is() {
    is_lost("retry = 'connect'", &hello());
}

#[test]
fn a_byte_behind_a_hello_ends_the_retry_whenever_it_comes() {
    with_each_change("", |pair| {
        let (client, server) = pair.open(&hello());
        pair.change();
        client.send([22]);
        server.expect_bytes([22]);
        server.reset();
        client.expect_reset();
        assert_eq!(pair.second.accepted(), 0);
    });
}

#[test]
fn the_upstreams_first_byte_ends_the_retry() {
    with_each_change("retry = 'always'", |pair| {
        let (client, server) = pair.open(&hello());
        pair.change();
        server.send("!");
        server.reset();
        assert_eq!(client.expect_reset(), b"!");
        pair.expect_closed("first", "upstream-reset");
        pair.expect_counts(0, 0);
        assert_eq!(pair.second.accepted(), 0);
    });
}

#[test]
fn a_request_that_meets_a_closed_socket_is_counted_as_lost() {
    let pair = Pair::new("", "", Change::None);
    let (client, server) = pair.open(b"");
    drop(server);
    let on_trial = pair.second.accept();
    client.send(REQUEST);
    client.expect_closed();
    assert_eq!(on_trial.rest(), b"");
    pair.expect_counts(0, 1);
}

#[test]
fn always_repeats_up_to_64_kib() {
    let bytes = Seeded::new(1).bytes(64 * 1024 + 1);
    for (end, sent) in ENDINGS.into_iter().zip([REQUEST, &bytes[1..]]) {
        with_each_change("retry = 'always'", |pair| {
            let (client, server) = pair.open(sent);
            pair.change();
            end(server);
            pair.second_serves(&client, sent);
            pair.expect_counts(1, 0);
        });
    }
    is_lost("retry = 'always'", &bytes);
}

#[test]
fn a_reload_that_forbids_a_retry_applies_to_waiting_clients() {
    let pair = Pair::new("", "retry = 'always'", Change::None);
    let (client, server) = pair.open(REQUEST);
    pair.lb.reload(&pair.config.replace("always", "safe"));
    server.reset();
    client.expect_reset();
    assert_eq!(pair.second.accepted(), 0);
}

#[test]
fn a_reset_stays_a_reset_when_a_repeated_request_is_the_first_to_meet_it() {
    let (first, port) = (Backend::manual(), Port::reserve());
    // Most of the request is still unsent when this upstream answers.
    let second = port.listen(8);
    let options = socket2::SockRef::from(&second);
    options.set_recv_buffer_size(2048).unwrap();
    options.set_tcp_mss(536).unwrap();
    let upstreams = format!(
        "[{}, {{ address = '{}', backup = true }}]",
        first.upstream(""),
        port.address()
    );
    let pool = one_pool(&format!("{UNCHECKED}\nretry = 'always'"), &[]);
    let lb = Balancer::start(&pool.replace("[]", &upstreams));
    let (client, request) = (connect(lb.address()), [b'q'; 60_000]);
    client.send(request);
    let former = first.accept();
    former.expect_bytes(request);
    former.finish();

    let server = second.accept().unwrap().0;
    server.expect_bytes("q");
    lb.status();
    lb.while_stopped(|| {
        server.send("partial");
        server.reset();
    });
    assert_eq!(client.expect_reset(), b"partial");
}
