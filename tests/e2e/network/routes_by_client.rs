//! Routes by `from` and by `protocol`, and the recipes for SSH.

use std::io::Write;
use std::net::IpAddr;

use super::routes::{backends, reached, routed};
use super::*;

const SSH: &str = "SSH-2.0-OpenSSH_9.2\r\n";
const HTTP: &str = "GET / HTTP/1.1\r\n\r\n";

fn reached_from(lb: &Balancer, source: &str, opening: impl AsRef<[u8]>) -> String {
    let stream = connect_from(source.parse::<IpAddr>().unwrap(), lb.address());
    stream.send(&opening);
    let name = stream.line();
    stream.expect_bytes(opening);
    name
}

#[test]
fn the_longest_prefix_wins_and_a_client_waits_only_if_its_routes_read() {
    let routes = "
        { sni = 'a.test', pool = 'named' },
        { from = ['127.1.0.0/16', '2001:db8::/32'], pool = 'wide' },
        { from = '127.1.2.0/24', pool = 'narrow' },
        { from = '127.1.3.0/24', sni = 'b.test', pool = 'both' },
        { from = '127.2.0.0/16', protocol = 'ssh', pool = 'both' },";
    let backends = backends(["named", "wide", "narrow", "both", "rest"]);
    let lb = Balancer::start(&routed(
        "pool = 'rest'\nhello_timeout = 'off'",
        routes,
        &backends,
    ));
    let (a, b) = (
        Hello::named("a.test").bytes(),
        Hello::named("b.test").bytes(),
    );
    let cases: [(&str, &[u8], &str); 9] = [
        ("127.1.0.1", b"", "wide"),
        ("127.1.2.1", b"", "narrow"),
        ("127.1.0.1", &a, "wide"),
        ("127.1.3.1", &b, "both"),
        ("127.1.3.1", &a, "wide"),
        ("127.2.0.1", SSH.as_bytes(), "both"),
        ("127.2.0.1", &a, "named"),
        ("127.3.0.1", SSH.as_bytes(), "rest"),
        ("127.3.0.1", &b, "rest"),
    ];
    for (source, opening, pool) in cases {
        assert_eq!(reached_from(&lb, source, opening), pool, "{source}");
    }
}

#[test]
fn a_route_that_rejects_yields_only_to_a_more_specific_one() {
    let routes = "
        { sni = 'admin.test', reject = true },
        { from = '127.1.0.0/16', sni = 'admin.test', pool = 'admin' },
        { from = '127.2.0.0/16', reject = true },";
    let backends = backends(["admin", "rest"]);
    let listener = "pool = 'rest'\nhello_timeout = 'off'";
    let lb = Balancer::start(&routed(listener, routes, &backends));
    let admin = Hello::named("admin.test").bytes();
    assert_eq!(reached_from(&lb, "127.1.0.1", &admin), "admin");
    assert_eq!(reached(&lb, Hello::named("www.test").bytes()), "rest");
    opened_with(lb.address(), &admin).expect_closed();
    connect_from("127.2.0.1".parse::<IpAddr>().unwrap(), lb.address()).expect_closed();
    expect_refused(&lb, "no-route", 2);
}

#[test]
fn from_goes_by_a_trusted_header_and_a_pool_that_hashes_names_still_gets_them() {
    let (a, b, plain) = (
        Backend::named("a"),
        Backend::named("b"),
        Backend::named("plain"),
    );
    let routes = "routes = [{ from = '2001:db8::/32', pool = 'plain' }]\nhello_timeout = 'off'";
    let listener = format!("{routes}\n{}", proxy_protocol::TRUST_LOOPBACK);
    let file = listener_and_pool(
        &listener,
        &format!("balance = 'sni'\n{NO_CHECKS}"),
        &[&a, &b],
    );
    let lb = Balancer::start(&(file + &pool("plain", &plain)));
    assert_eq!(
        opened_with(lb.address(), header_from("2001:db8::1")).line(),
        "plain"
    );
    let names = Vec::from_iter((0..8).map(|n| format!("{n}.test")));
    for (name, owner) in names.iter().zip(lb.which(&["--pool", "web"], &names)) {
        let stream = opened_with(lb.address(), header_from("192.0.2.1"));
        assert!(stream.is_quiet_for(ms(10)));
        stream.send(Hello::named(name).bytes());
        assert_eq!(stream.line(), owner);
    }
}

#[test]
fn protocol_ranks_below_names_however_the_bytes_arrive() {
    let routes = "
        { protocol = 'tls', pool = 'tls' },
        { protocol = 'ssh', pool = 'ssh' },
        { protocol = 'http', pool = 'http' },
        { sni = 'a.test', pool = 'named' },
        { alpn = 'h2', protocol = 'tls', pool = 'named' },";
    let backends = backends(["tls", "ssh", "http", "named", "rest"]);
    let lb = Balancer::start(&routed(
        "pool = 'rest'\nhello_timeout = 'off'",
        routes,
        &backends,
    ));
    assert_eq!(reached(&lb, Hello::named("a.test").bytes()), "named");
    assert_eq!(
        reached(&lb, Hello::nameless().alpn(&["h2"]).bytes()),
        "named"
    );
    assert_eq!(reached(&lb, rustls_hello("b.test", &[])), "tls");
    for (opening, pool) in [(SSH, "ssh"), (HTTP, "http"), ("GET key\r\n", "rest")] {
        assert_eq!(reached(&lb, opening), pool);
        let stream = opened_with(lb.address(), &opening[..3]);
        assert!(stream.is_quiet_for(ms(30)));
        stream.send(&opening[3..]);
        assert_eq!(stream.line(), pool);
        stream.expect_bytes(opening);
    }
    let cut_short = opened_with(lb.address(), "SS");
    cut_short.finish();
    assert_eq!(cut_short.rest(), b"rest\nSS");
}

#[test]
fn a_client_that_says_too_little_goes_to_the_listeners_pool_or_is_closed() {
    let backends = backends(["ssh", "rest"]);
    let file = |fallback| {
        let listener = format!("{fallback}\nhello_timeout = '100ms'");
        routed(&listener, "{ protocol = 'ssh', pool = 'ssh' }", &backends)
    };
    let lb = Balancer::start(&file("pool = 'rest'"));
    assert_eq!(reached(&lb, ""), "rest");
    assert_eq!(reached(&lb, "SS"), "rest");
    let summary = lb.run(["check"]).success();
    assert!(
        summary.contains("sends nothing goes to pool rest after 100ms"),
        "{summary}"
    );
    lb.reload(&file(""));
    connect(lb.address()).expect_closed();
    expect_refused(&lb, "no-route", 1);
    let summary = lb.run(["check"]).success();
    assert!(
        summary.contains("sends nothing is closed after 100ms"),
        "{summary}"
    );
}

#[test]
fn a_queued_client_keeps_its_route_through_a_reload_and_an_upgrade() {
    let (ssh, rest) = (Backend::named("ssh"), Backend::named("rest"));
    let route = "routes = [{ from = '127.0.0.1', protocol = 'ssh', pool = 'ssh' }]";
    let limited = ssh.upstream("max_connections = 1");
    let file = listener_and_pool(route, NO_CHECKS, &[&rest])
        + &format!("[pool.ssh]\n{NO_CHECKS}\nqueue_timeout = 'off'\nupstreams = [{limited}]\n");
    let lb = Balancer::start(&file);
    let first = opened_with(lb.address(), SSH);
    assert_eq!(first.line(), "ssh");
    let queued = opened_with(lb.address(), SSH);
    eventually("it is queued", || lb.status()["pools"][0]["queued"] == 1);
    let changes = lb
        .reload(&file.replace("'127.0.0.1',", "'127.0.0.0/8',"))
        .field("changes");
    assert!(
        changes.contains("route protocol ssh from 127.0.0.0/8 added"),
        "{changes}"
    );
    lb.run(["upgrade"]).success();
    drop(first);
    assert_eq!(queued.line(), "ssh");
    queued.expect_bytes(SSH);
}

/// Speaks first, as sshd does, and then echoes.
fn ssh_server(name: &'static str) -> Backend {
    Backend::script(move |mut stream| {
        stream.write_all(format!("SSH-2.0-{name}\r\n").as_bytes())?;
        echo(stream)
    })
}

/// The example at `index` in the recipe, on a free port and with `servers` in place of its own.
fn recipe(index: usize, servers: &[(&str, &Backend)]) -> String {
    let page = include_str!("../../../docs/recipes.md");
    let section = page.split("\n## SSH\n").nth(1).unwrap();
    let block = section.split("```toml\n").nth(index + 1).unwrap();
    let mut text = block.split("```").next().unwrap().to_owned();
    for port in ["\":2222\"", "\":443\""] {
        text = text.replace(port, "\"127.0.0.1:0\"");
    }
    for (address, backend) in servers {
        text = text.replace(address, &backend.to_string());
    }
    assert!(!text.contains("192.0.2."), "{text}");
    text
}

#[test]
fn the_recipe_for_ssh_alone_outlasts_a_frozen_server() {
    let (frozen, b) = (Backend::manual(), ssh_server("b"));
    let lb = Balancer::start(&recipe(
        0,
        &[("192.0.2.1:22", &frozen), ("192.0.2.2:22", &b)],
    ));
    let mut owners = lb.which(&[], (0..20).map(client)).into_iter();
    let unlucky = owners
        .position(|owner| owner == frozen.to_string())
        .unwrap();
    assert_eq!(
        reached_from(&lb, &client(unlucky).to_string(), SSH),
        "SSH-2.0-b\r"
    );
}

#[test]
fn the_recipe_for_ssh_and_tls_serves_both_and_a_client_that_waits() {
    let (ssh, web) = (ssh_server("a"), Backend::named("web"));
    let lb = Balancer::start(&recipe(
        1,
        &[("192.0.2.1:22", &ssh), ("192.0.2.11:443", &web)],
    ));
    let waits_for_the_server = connect(lb.address());
    assert_eq!(reached(&lb, SSH), "SSH-2.0-a\r");
    assert_eq!(
        reached(&lb, rustls_hello("www.example.com", &["h2"])),
        "web"
    );
    assert_eq!(waits_for_the_server.line(), "SSH-2.0-a\r");
}
