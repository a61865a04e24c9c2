//! What a valid file means, however it was typed and saved.

use std::time::Duration;

use ringlb::config::*;
use ringlb::ring::{Layout, Weight};

use super::{EVERYTHING, check, encodings, file, valid};

fn seconds(count: u64) -> Timeout {
    Some(Duration::from_secs(count))
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let config = valid(file("", "", ""));
    assert_eq!(config.workers, None);
    assert_eq!(
        (config.shutdown_timeout, config.keepalive),
        (seconds(30), seconds(60))
    );
    assert_eq!(config.shutdown_delay, Duration::ZERO);
    assert_eq!(config.log.level.to_string(), "info");
    assert_eq!(
        (config.log.format, config.log.connections),
        (LogFormat::Text, false)
    );
    assert_eq!((config.admin, config.dns), Default::default());
    assert_eq!(config.listeners[0].hello_timeout, seconds(5));
    assert_eq!(config.listeners[0].allow, None);

    let pool = &config.pools[0];
    let policy = Policy {
        balance: Balance::ClientIp,
        failback: true,
        layout: Layout::Murmur3,
        points: None,
        client_prefix: ClientPrefix { v4: 32, v6: 128 },
        load_factor: None,
        slow_start: None,
        rebalance: None,
        close_when_down: false,
        when_all_down: WhenAllDown::Try,
        attempts: 3.try_into().unwrap(),
        connect_timeout: seconds(2),
        retry: Retry::Safe,
        retry_for: None,
        reply_timeout: None,
        greeting_timeout: None,
        queue_timeout: seconds(5),
        idle_timeout: seconds(3600),
        half_close_timeout: seconds(300),
        send_proxy: None,
        forward_tlvs: false,
        source: Source::System,
    };
    assert_eq!(pool.policy, policy);
    let health = Health {
        send_proxy: true,
        role: None,
        check: Some(Check::Tcp),
        interval: Duration::from_secs(2),
        timeout: Duration::from_secs(1),
        rise: 2.try_into().unwrap(),
        fall: 3.try_into().unwrap(),
        port: None,
    };
    assert_eq!(pool.health, health);
    assert_eq!(pool.upstreams[0].name, "192.0.2.1:443");
    assert_eq!(pool.upstreams[0].weight, Weight::ONE);

    let go_zero = valid(file("", "", "ring.layout = 'go-zero'"));
    assert_eq!(go_zero.pools[0].upstreams[0].weight, Weight::whole(100));
}

#[test]
fn every_encoding_reads_like_the_clean_file() {
    let clean = valid(EVERYTHING);
    for (form, bytes) in encodings(EVERYTHING) {
        assert_eq!(valid(&bytes), clean, "{form}");
        assert!(check(&bytes).success().contains("is valid"), "{form}");
    }
}

#[test]
fn loose_spellings_read_like_the_plain_ones() {
    let clean = valid(EVERYTHING);
    for (plain, loose) in [
        ("workers = 2", "workers = \"2\""),
        ("workers = 2", "workers = 2.0"),
        ("workers = 2", "workers = 0x2"),
        ("max_connections = 500", "max_connections = 5_00"),
        ("weight = 2.5", "weight = \" 2.500 \""),
        ("freebind = true", "freebind = \"Yes\""),
        ("\"least-connections\"", "\" Least_Connections \""),
        ("\"json\"", "\"JSON\""),
        ("\"off\"", "\"OFF\""),
        ("\"1m 30s\"", "\"90 seconds\""),
        ("\"1m 30s\"", "\"1.5m\""),
        ("\"250ms\"", "\" 250MS\""),
        ("\"*:7000\"", "\":7000\""),
        ("\"192.0.2.1:443\"", "\"\u{a0}192.0.2.1:443 \""),
        ("pool = \"web\"", "pool = \" web \""),
        ("name = \"big\"", "name = \"big \""),
        ("[\"10.0.0.0/8\"]", "\"10.0.0.0/8\""),
        ("\"10.0.0.0/8\"", "\"10.1.2.3/8\""),
        ("\"10.0.0.0/8\"", "\"::ffff:10.0.0.0/104\""),
        ("\"192.0.2.9\"", "\"::ffff:192.0.2.9\""),
        ("\"192.0.2.100\"", "\"::ffff:192.0.2.100\""),
        ("\"127.0.0.1:7009\"", "\"[::ffff:127.0.0.1]:7009\""),
        ("\"192.0.2.53\"", "\"192.0.2.53:53\""),
        ("\"*.example.com\"", "\"*.Example.COM.\""),
        ("alpn = \"h2\"", "alpn = [\"h2\"]"),
        ("\"run/control.sock\"", "\"unix:/etc/lb/run/control.sock\""),
        ("\"ca.pem\"", "\"./ca.pem\""),
        ("[[listener]]", "[listener]"),
    ] {
        assert!(EVERYTHING.contains(plain), "{plain}");
        assert_eq!(valid(EVERYTHING.replace(plain, loose)), clean, "{loose}");
    }
}

#[test]
fn upstreams_may_be_strings_inline_tables_or_sections() {
    let strings = valid(file("", "", "upstreams = ['192.0.2.1:443']"));
    for form in [
        "upstreams = '192.0.2.1:443'",
        "upstreams = [{ address = '192.0.2.1:443' }]",
        "[[pool.web.upstreams]]\naddress = '192.0.2.1:443'",
    ] {
        assert_eq!(valid(file("", "", form)), strings, "{form}");
    }
}

#[test]
fn an_upstream_is_named_as_written_and_dialled_as_meant() {
    let upstreams = "upstreams = ['[::ffff:192.0.2.1]:80', 'Bücher.Example.:80', 'UNIX:a.sock', \
                     { discover = 'Web:80' }, { discover = '_pg._tcp.Example.com' }]";
    let config = valid(file("", "", upstreams));
    let found = config.pools[0].upstreams.iter();
    let found: Vec<_> = found
        .map(|upstream| (upstream.name.as_str(), upstream.target.clone()))
        .collect();
    let expected = [
        (
            "[::ffff:192.0.2.1]:80",
            Target::Fixed(Endpoint::Tcp(([192, 0, 2, 1], 80).into())),
        ),
        (
            "Bücher.Example.:80",
            Target::Lookup(Query::Host {
                host: "xn--bcher-kva.example.".into(),
                port: 80,
            }),
        ),
        (
            "UNIX:a.sock",
            Target::Fixed(Endpoint::Unix("/etc/lb/a.sock".into())),
        ),
        (
            "Web:80",
            Target::Lookup(Query::Records {
                host: "web".into(),
                port: 80,
            }),
        ),
        (
            "_pg._tcp.Example.com",
            Target::Lookup(Query::Srv {
                name: "_pg._tcp.example.com".into(),
            }),
        ),
    ];
    assert_eq!(found, expected);
}

#[test]
fn a_route_is_each_pair_of_its_names_and_protocols() {
    let routes = "routes = [{ sni = ['*.Bücher.example', 'a_b.test'], alpn = ['h2', 'H2'], pool = 'web' }, \
                  { alpn = 'h2', pool = 'web' }]";
    let config = valid(file("", routes, ""));
    let routes: Vec<_> = config.listeners[0]
        .routes
        .iter()
        .map(ToString::to_string)
        .collect();
    let expected = [
        "*.xn--bcher-kva.example with h2",
        "*.xn--bcher-kva.example with H2",
        "a_b.test with h2",
        "a_b.test with H2",
        "any name with h2",
    ];
    assert_eq!(routes, expected);
}

#[test]
fn a_check_keeps_its_text_and_takes_the_server_name_from_the_host() {
    let check = |health| {
        valid(file("", "", health))
            .pools
            .remove(0)
            .health
            .check
            .unwrap()
    };
    let Check::Expect(exchange) =
        check(r#"health = { check = "expect", send = "PING\r\n", expect = " ok " }"#)
    else {
        panic!("not an expect check");
    };
    assert_eq!(exchange.single.request(), b"PING\r\n");
    assert_eq!(exchange.single.reply(), b" ok ");

    let Check::Https(http, tls) = check("health = { check = 'https', host = 'example.com:8443' }")
    else {
        panic!("not an https check");
    };
    assert_eq!(http.host.unwrap(), "example.com:8443");
    assert_eq!(tls.host.unwrap(), "example.com");
}

#[test]
fn addresses_that_only_look_like_a_clash_are_accepted() {
    let second = |first: &str, second: &str| {
        format!("address = '{first}'\n[[listener]]\naddress = '{second}'\npool = 'web'")
    };
    for listeners in [
        second("127.0.0.1:0", "127.0.0.1:0"),
        second("*:0", "0.0.0.0:0"),
        second("0.0.0.0:443", "[::]:443"),
        second("127.0.0.1:443", "127.0.0.2:443"),
    ] {
        assert_eq!(valid(file("", &listeners, "")).listeners.len(), 2);
    }
    for (listener, upstream) in [
        ("127.0.0.1:80", "127.0.0.2:80"),
        ("0.0.0.0:80", "[::1]:80"),
        ("127.0.0.2:80", "localhost:80"),
    ] {
        valid(file(
            "",
            &format!("address = '{listener}'"),
            &format!("upstreams = ['{upstream}']"),
        ));
    }
}
