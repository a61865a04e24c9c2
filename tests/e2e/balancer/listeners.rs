//! Several listeners and pools, both address families, and listeners that come and go.

use std::net::{Ipv6Addr, SocketAddr};

use super::*;

/// One pool behind a listener on each of these addresses.
fn listening_on(addresses: &[&dyn std::fmt::Display], backends: &[&Backend]) -> String {
    let listeners = addresses
        .iter()
        .map(|address| format!("{{ address = '{address}', pool = 'web' }}"));
    let upstreams = backends.iter().map(|backend| backend.upstream(""));
    format!(
        "listener = [{}]\npool.web = {{ {UNCHECKED}, upstreams = [{}] }}",
        listeners.collect::<Vec<_>>().join(", "),
        upstreams.collect::<Vec<_>>().join(", ")
    )
}

fn is_refused(address: SocketAddr) -> bool {
    TcpStream::connect(address)
        .is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
}

#[test]
fn each_listener_serves_its_own_pool_and_a_reload_may_swap_them() {
    let [a, b, _] = three();
    let ports = [Port::reserve(), Port::reserve()];
    let config = |first, second| {
        format!(
            "listener = [
               {{ address = '{}', pool = '{first}' }},
               {{ address = '{}', pool = '{second}' }},
             ]
             pool.one.upstreams = ['{a}']
             pool.two.upstreams = ['{b}']",
            ports[0], ports[1]
        )
    };
    let answers = || ports.each_ref().map(|port| connect(port.address()).line());
    let lb = Balancer::start(&config("one", "two"));
    assert_eq!(answers(), ["a", "b"]);
    lb.reload(&config("two", "one"));
    assert_eq!(answers(), ["b", "a"]);
}

#[test]
fn ipv6_works_on_both_sides() {
    let [a, b] =
        ["a", "b"].map(|name| Backend::named_on(Port::reserve_on(Ipv6Addr::LOCALHOST), name));
    let lb = Balancer::start(&listening_on(&[&"[::1]:0", &"127.0.0.1:0"], &[&a, &b]));
    assert_eq!(connect(lb.listeners()[0]).line(), lb.owner("::1"));
    assert_eq!(who(client(0), lb.listeners()[1]), lb.owner(client(0)));
}

#[test]
fn an_ipv4_client_has_the_same_key_on_a_dual_stack_listener() {
    let [a, b, c] = three();
    let config = listening_on(&[&"*:0"], &[&a, &b, &c]);
    let lb = Balancer::start(&format!("log.connections = true\n{config}"));
    assert_eq!(reached(&lb), predicted(&lb, &[]));
    let line = lb.wait_log_with("connection closed", &[("key", "127.1.0.1")]);
    assert!(
        line.field("client").starts_with("127.1.0.1"),
        "{}",
        line.text
    );
    assert_eq!(
        connect((Ipv6Addr::LOCALHOST, lb.address().port()).into()).line(),
        lb.owner("::1")
    );
}

#[test]
fn an_ipv4_and_an_ipv6_wildcard_share_a_port() {
    let (a, port) = (Backend::named("a"), Port::reserve());
    let (v4, v6) = (
        format!("0.0.0.0:{}", port.number()),
        format!("[::]:{}", port.number()),
    );
    let lb = Balancer::start(&listening_on(&[&v6], &[&a]));
    assert!(is_refused(port.address()));
    lb.reload(&listening_on(&[&v6, &v4], &[&a]));
    assert_eq!(lb.listeners().len(), 2);
    lb.listeners()
        .into_iter()
        .for_each(|address| assert_eq!(connect(address).line(), "a"));
}

#[test]
fn a_taken_port_stops_the_start_with_its_address() {
    let (a, squatter) = (Backend::named("a"), Backend::named("squatter"));
    let lb = Balancer::with(&listening_on(&[&squatter], &[&a])).spawn();
    assert_eq!(lb.wait_exit(), Some(1));
    let named =
        |line: &Line| line.text.contains(&squatter.to_string()) && line.text.contains("in use");
    assert!(lb.lines().iter().any(named));
}

#[test]
fn a_second_balancer_cannot_share_the_port_of_the_first() {
    let a = Backend::named("a");
    let first = Balancer::start(&format!("workers = 2\n{}", one_pool("", &[&a])));
    let second = Balancer::with(&listening_on(&[&first.address()], &[&a])).spawn();
    assert_eq!(second.wait_exit(), Some(1));
}

#[test]
fn listeners_come_and_go_and_their_connections_stay() {
    let (a, old, new) = (Backend::named("a"), Port::reserve(), Port::reserve());
    let lb = Balancer::start(&listening_on(&[&old], &[&a]));
    let (open, _) = hold(&lb, client(0));
    lb.reload(&listening_on(&[&new], &[&a]));
    assert_eq!(connect(new.address()).line(), "a");
    lb.wait_log_with("listener closed", &[("address", &old.to_string())]);
    eventually("the old port is closed", || is_refused(old.address()));
    open.ping();

    lb.reload(&listening_on(&[&old, &new], &[&a]));
    assert_eq!(connect(old.address()).line(), "a");
    open.ping();
}

#[test]
fn nothing_of_a_file_applies_if_one_of_its_ports_is_taken() {
    let [a, b, squatter] = three();
    let (old, free) = (Port::reserve(), Port::reserve());
    let lb = Balancer::start(&listening_on(&[&old], &[&a]));
    let rejection = lb.reload_rejected(&listening_on(&[&free, &squatter], &[&b]));
    assert!(
        rejection.field("reason").contains(&squatter.to_string()),
        "{}",
        rejection.text
    );
    assert_eq!(connect(old.address()).line(), "a");
    assert!(is_refused(free.address()));

    squatter.stop();
    lb.signal(Signal::HUP);
    lb.wait_log("config reloaded");
    assert_eq!(connect(squatter.address()).line(), "b");
}

#[test]
fn a_listener_moves_between_one_address_and_all_on_the_same_port() {
    let (a, port) = (Backend::named("a"), Port::reserve());
    let elsewhere = SocketAddr::from(([127, 0, 0, 2], port.number()));
    let lb = Balancer::start(&format!("workers = 3\n{}", listening_on(&[&port], &[&a])));
    let (open, _) = hold(&lb, client(0));
    for host in ["0.0.0.0", "127.0.0.1", "*", "0.0.0.0", "127.0.0.1"] {
        let address = format!("{host}:{}", port.number());
        lb.reload(&format!(
            "workers = 3\n{}",
            listening_on(&[&address], &[&a])
        ));
        assert_eq!(connect(port.address()).line(), "a", "{host}");
        assert_eq!(is_refused(elsewhere), host == "127.0.0.1", "{host}");
        open.ping();
    }
}

#[test]
fn a_listener_that_cannot_move_to_all_addresses_stays_where_it_was() {
    let (a, port) = (Backend::named("a"), Port::reserve());
    let _squatter = std::net::TcpListener::bind(("127.0.0.2", port.number())).unwrap();
    let lb = Balancer::start(&format!("workers = 3\n{}", listening_on(&[&port], &[&a])));
    let everywhere = format!("0.0.0.0:{}", port.number());
    lb.reload_rejected(&format!(
        "workers = 3\n{}",
        listening_on(&[&everywhere], &[&a])
    ));
    assert_eq!(count(&reached(&lb), "a"), CLIENTS);
}

#[test]
fn a_restart_gets_its_port_back_at_once() {
    let (a, port) = (Backend::named("a"), Port::reserve());
    let config = listening_on(&[&port], &[&a]);
    let first = Balancer::start(&config);
    let _lingering = hold(&first, client(0));
    first.signal(Signal::KILL);
    first.wait_exit();
    let second = Balancer::with("").config_path(first.config_path()).start();
    assert_eq!(who(client(0), second.address()), "a");
}
