//! Against real programs, each started on loopback.

use std::fs;

use tempfile::TempDir;

use super::dns::{IPS, expect_reached, placement, resolving};
use super::name_server::Machines;
use super::proxy_protocol::TRUST_LOOPBACK;
use super::*;
use crate::databases::servers::postgres::{self, Postgres};

/// A running program and the folder that it needs.
type Server = (Program, TempDir);

/// Runs `program` with `args` and then the path of a file that holds `config`.
fn serve(program: &str, args: &[&str], config: &str, address: SocketAddr) -> Server {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("config");
    fs::write(&path, config).unwrap();
    let run = tool(program, args).arg(path).cwd(&folder);
    (Program::start(run).listening_on(address), folder)
}

/// It knows `records` and has nobody to ask about anything else.
pub fn dnsmasq(address: SocketAddr, records: &str) -> Server {
    let (ip, port) = (address.ip(), address.port());
    let config = format!(
        "no-resolv\nno-hosts\nlocal=/test/\nlocal-ttl=1\nbind-interfaces\n\
         listen-address={ip}\nport={port}\n{records}\n"
    );
    serve("dnsmasq", &["--no-daemon", "-C"], &config, address)
}

/// An HTTP server with these options on its `listen` line.
fn nginx(port: &Port, options: &str, directives: &str) -> Server {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}\n\
         http {{ access_log off; {} server {{ listen {port} {options}; {directives} }} }}",
        temporary.concat()
    );
    serve(
        "nginx",
        &["-e", "stderr", "-p", ".", "-c"],
        &config,
        port.address(),
    )
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_sends_both_versions() {
    let backends = ["a", "b", "c"].map(Backend::named);
    let config = listener_and_pool(TRUST_LOOPBACK, "", &backends.each_ref());
    let lb = Balancer::start(&config);
    let owners = lb.which(&[], (0..30).map(client));
    for option in [
        "send-proxy",
        "send-proxy-v2",
        "send-proxy-v2 proxy-v2-options crc32c,unique-id",
    ] {
        let port = Port::reserve();
        let config = format!(
            "global\n maxconn 100\nlisten front\n mode tcp\n bind {port}\n unique-id-format %ci\n \
             timeout connect 20s\n timeout client 20s\n timeout server 20s\n \
             server lb {} check inter 100ms fall 100 {option}\n",
            lb.address()
        );
        let _haproxy = serve("haproxy", &["-db", "-f"], &config, port.address());
        for (n, owner) in owners.iter().enumerate() {
            let stream = connect_from(client(n), port.address());
            assert_eq!(stream.line(), *owner, "{option}");
            stream.ping();
        }
    }
    expect_refused(&lb, "bad-proxy-header", 0);
}

#[test]
#[ignore = "needs nginx"]
fn nginx_reads_both_versions_from_clients_and_checks() {
    let port = Port::reserve();
    let answer = "return 200 '$proxy_protocol_addr $proxy_protocol_port';";
    let _nginx = nginx(&port, "proxy_protocol", answer);
    for version in ["v1", "v2"] {
        let settings =
            format!("send_proxy = '{version}'\nhealth = {{ check = 'http', timeout = '15s' }}");
        let config = pool_of(&settings, &format!("'{port}'"));
        let lb =
            Balancer::start(&config.replacen("pool =", &format!("{TRUST_LOOPBACK}\npool ="), 1));
        assert_eq!(verdict(&lb, &port.to_string()), "up");
        let direct = connect_from(client(5), lb.address());
        let seen = format!("{} {}", client(5), direct.local_addr().unwrap().port());
        let relayed = opened_with(lb.address(), header_from("2001:db8::7"));
        for (stream, seen) in [(direct, &*seen), (relayed, "2001:db8::7 1234")] {
            stream.send("GET / HTTP/1.0\r\n\r\n");
            let reply = String::from_utf8(stream.rest()).unwrap();
            assert!(reply.ends_with(&format!("\r\n\r\n{seen}")), "{reply}");
        }
    }
}

#[test]
#[ignore = "needs nginx"]
fn nginx_with_deferred_accept_passes_the_default_check_and_never_sees_it() {
    let port = Port::reserve();
    let _nginx = nginx(&port, "deferred", "location / { stub_status; }");
    let accepted = || {
        let page = opened_with(port.address(), "GET / HTTP/1.0\r\n\r\n").rest();
        let page = String::from_utf8(page).unwrap();
        let (_, counts) = page.split_once("accepts handled requests").unwrap();
        counts
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    let before = accepted();
    let lb = Balancer::start(&pool_of("health.interval = '10ms'", &format!("'{port}'")));
    eventually("30 checks pass", || {
        lb.checks_passed(&port.to_string()) >= 30
    });
    assert_eq!(accepted(), before + 1);
}

#[test]
#[ignore = "needs dnsmasq-base"]
fn dnsmasq_changes_a_and_srv_records_and_then_goes_silent() {
    let (port, machines) = (Port::reserve(), Machines::at(&IPS));
    let serving = |indices: &[usize]| {
        let records = indices.iter().map(|&n| {
            format!(
                "host-record=app.test,{ip}\nhost-record=m{n}.test,{ip}\n\
                 srv-host=_app._tcp.test,m{n}.test,{},0,5\n",
                machines.port(),
                ip = IPS[n]
            )
        });
        dnsmasq(port.address(), &String::from_iter(records))
    };
    let first = serving(&[0, 1]);
    let balancers = [
        format!("app.test:{}", machines.port()),
        "_app._tcp.test".into(),
    ]
    .map(|name| {
        Balancer::start(&resolving(
            port.address(),
            "",
            &format!("{{ discover = '{name}' }}"),
        ))
    });
    balancers
        .iter()
        .for_each(|lb| expect_reached(lb, &IPS[..2]));

    drop(first);
    let (second, _folder) = serving(&[1, 2]);
    balancers
        .iter()
        .for_each(|lb| expect_reached(lb, &IPS[1..]));
    expect_members(&balancers[0], machines.names(&IPS[1..]));
    expect_members(&balancers[1], machines.names(&["m1.test", "m2.test"]));

    let before = balancers.each_ref().map(placement);
    balancers.iter().for_each(Balancer::skip_log);
    second.signal(Signal::STOP);
    for lb in &balancers {
        assert!(
            lb.wait_log("lookup failed")
                .field("reason")
                .ends_with("timed out")
        );
    }
    assert_eq!(balancers.each_ref().map(placement), before);
    second.signal(Signal::CONT);
    balancers
        .iter()
        .for_each(|lb| drop(lb.wait_log("lookup recovered")));
}

#[test]
#[ignore = "needs redis-server"]
fn redis_passes_an_expect_check_until_it_wants_a_password() {
    let port = Port::reserve();
    let config = format!("bind 127.0.0.1\nport {}\nsave \"\"\n", port.number());
    let _redis = serve("redis-server", &[], &config, port.address());
    let health = r#"health = { check = 'expect', send = "PING\r\n", expect = '+PONG', interval = '100ms', fall = 2 }"#;
    let lb = Balancer::start(&pool_of(health, &format!("'{port}'")));
    assert_eq!(verdict(&lb, &port.to_string()), "up");
    let session = opened_with(lb.address(), "CONFIG SET requirepass test\r\n");
    session.expect_bytes("+OK\r\n");
    let reason = lb.wait_log("upstream down").field("reason");
    assert!(
        reason.starts_with(r#"expected "+PONG", got "-NOAUTH"#),
        "{reason}"
    );
    session.send("CONFIG SET requirepass \"\"\r\n");
    lb.wait_log("upstream up");
}

#[test]
#[ignore = "needs postgresql"]
fn psql_reaches_two_servers_by_name_with_tls_end_to_end() {
    let servers = ["one", "two"].map(|name| (name, Postgres::start(name)));
    let lb = Balancer::start(&format!(
        "[[listener]]\naddress = '127.0.0.1:0'\nstarttls = 'postgres'\n\
         routes = [{{ sni = 'one.db.test', pool = 'one' }}, {{ sni = 'two.db.test', pool = 'two' }}]\n\
         [pool.one]\nupstreams = ['{}']\n[pool.two]\nupstreams = ['{}']\n",
        servers[0].1.port, servers[1].1.port
    ));
    let psql = |name: &str, mode: &str| {
        let port = lb.address().port();
        let target = format!(
            "host={name}.db.test hostaddr=127.0.0.1 port={port} user=test dbname=postgres {mode}"
        );
        let query = "select current_setting('cluster_name'), ssl from pg_stat_ssl where pid = pg_backend_pid()";
        tool(postgres::program("psql"), ["-XAtc", query, &target]).run()
    };
    for (name, Postgres { folder, .. }) in &servers {
        let verified = format!(
            "sslmode=verify-full sslrootcert={}/server.crt",
            folder.path().display()
        );
        for mode in ["sslmode=require", &verified] {
            assert_eq!(psql(name, mode).success(), format!("{name}|t\n"));
        }
    }
    psql("three", "sslmode=require").failure(2);
    expect_refused(&lb, "no-route", 1);
}
