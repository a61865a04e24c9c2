//! SIGTERM and SIGINT.

use std::time::Instant;

use super::*;

#[test]
fn with_no_connections_either_signal_stops_it_at_once() {
    for signal in [Signal::TERM, Signal::INT] {
        let relay = Relay::with("shutdown_timeout = '1h'", "");
        relay.lb.signal(signal);
        assert_eq!(relay.lb.wait_exit(), Some(0));
        relay.lb.wait_log("stopped");
    }
}

#[test]
fn a_drain_refuses_new_clients_and_lets_open_connections_end() {
    let relay = Relay::with("shutdown_timeout = 'off'", "");
    let address = relay.lb.address();
    let (client, server) = relay.open();
    relay.lb.signal(Signal::TERM);
    assert_eq!(relay.lb.wait_log("draining").field("connections"), "1");
    assert!(TcpStream::connect(address).is_err());
    client.finish();
    assert_eq!(server.rest(), b"");

    // Most of it is still on its way when the balancer is done.
    let length = fill(&server, 1);
    server.finish();
    assert_eq!(Seeded::new(1).read_to_end(&client).unwrap(), length);
    assert_eq!(relay.lb.wait_exit(), Some(0));
}

#[test]
fn a_client_within_its_hello_is_still_served_during_a_drain() {
    let a = Backend::named("a");
    let lb = Balancer::start(&on_listener(
        "hello_timeout = '1h'",
        &one_pool("balance = 'sni'", &[&a]),
    ));
    let stream = connect(lb.address());
    eventually("it is accepted", || {
        lb.status()["listeners"][0]["connections_open"] == 1
    });
    lb.signal(Signal::TERM);
    lb.wait_log("draining");
    stream.send(Hello::named("a.test").bytes());
    assert_eq!(stream.line(), "a");
    stream.finish();
    assert_eq!(lb.wait_exit(), Some(0));
}

#[test]
fn at_shutdown_timeout_both_peers_are_reset() {
    let relay = Relay::with("shutdown_timeout = '300ms'", "");
    let (client, server) = relay.open();
    let start = Instant::now();
    relay.lb.signal(Signal::TERM);
    client.expect_reset();
    assert!(
        start.elapsed() >= ms(290),
        "reset after {:?}",
        start.elapsed()
    );
    server.expect_reset();
    assert_eq!(relay.lb.wait_exit(), Some(0));
    relay.wait_closed("shutdown");
}

#[test]
fn shutdown_timeout_also_ends_clients_that_are_not_relayed_yet() {
    let silent = Backend::silent("a");
    let settings =
        format!("{UNCHECKED}\nbalance = 'sni'\nconnect_timeout = '1h'\nqueue_timeout = '1h'");
    let pool = on_listener(
        "hello_timeout = '1h'",
        &pool_of(&settings, &[(&silent, "max_connections = 1")]),
    );
    let lb = Balancer::start(&format!("shutdown_timeout = '100ms'\n{pool}"));
    // One within its hello, one connecting and one queued.
    let clients = [(); 3].map(|()| connect(lb.address()));
    clients[1..].iter().for_each(|stream| stream.send("x"));
    eventually("one is queued", || lb.status()["pools"][0]["queued"] == 1);
    lb.signal(Signal::TERM);
    assert_eq!(lb.wait_exit(), Some(0));
    clients
        .iter()
        .for_each(|stream| assert_eq!(stream.expect_reset(), b""));
}

#[test]
fn a_second_signal_exits_at_once_and_no_peer_sees_a_clean_end() {
    let relay = Relay::with("shutdown_timeout = '1h'", "");
    let (client, server) = relay.open();
    relay.lb.signal(Signal::TERM);
    relay.lb.wait_log("draining");
    relay.lb.signal(Signal::INT);
    assert_eq!(relay.lb.wait_exit(), Some(1));
    client.expect_reset();
    server.expect_reset();
}

#[test]
fn a_reload_during_a_drain_opens_no_listener() {
    let (a, port) = (Backend::named("a"), Port::reserve());
    let config = one_pool("", &[&a]).replace("127.0.0.1:0", &port.to_string());
    let lb = Balancer::start(&config);
    let (open, _) = hold(&lb, client(0));
    lb.signal(Signal::TERM);
    lb.wait_log("draining");
    lb.signal(Signal::HUP);
    assert!(open.is_quiet_for(ms(300)));
    assert!(TcpStream::connect(port.address()).is_err());
    open.finish();
    assert_eq!(lb.wait_exit(), Some(0));
}

#[test]
fn a_signal_during_the_first_round_of_checks_stops_it() {
    let silent = Backend::silent("a");
    let config = one_pool("health = { interval = '1h', timeout = '50m' }", &[&silent]);
    let lb = Balancer::with(&config).spawn();
    lb.wait_log("listening");
    lb.signal(Signal::TERM);
    assert_eq!(lb.wait_exit(), Some(0));
}
