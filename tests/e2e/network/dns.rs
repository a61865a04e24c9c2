use hickory_proto::rr::RecordType::{A, AAAA};

use super::name_server::{Fault, Machines, NameServer};
use super::*;

pub const IPS: [&str; 3] = ["127.0.8.1", "127.0.8.2", "127.0.8.3"];
const QUICK: &str = "health = { interval = '50ms', timeout = '5s' }";

/// A file that asks only `server`.
pub fn resolving(server: SocketAddr, settings: &str, upstreams: &str) -> String {
    format!(
        "dns.servers = ['{server}']\n{}",
        pool_of(settings, upstreams)
    )
}

/// Where each of 40 clients lands.
pub fn placement(lb: &Balancer) -> Vec<String> {
    (0..40).map(|n| who(client(n), lb.address())).collect()
}

#[track_caller]
pub fn expect_reached(lb: &Balancer, ips: &[&str]) {
    eventually(&format!("clients reach {ips:?}"), || {
        let reach = |n| try_who(client(n), lb.address()).unwrap_or_default();
        let reached = std::collections::BTreeSet::from_iter((0..40).map(reach));
        reached.iter().eq(ips)
    });
}

fn discovering(dns: &NameServer, settings: &str, machines: &Machines) -> Balancer {
    let upstream = format!("{{ discover = 'app.test:{}' }}", machines.port());
    Balancer::start(&resolving(dns.address(), settings, &upstream))
}

#[test]
fn a_host_name_follows_dns_and_keeps_its_keys() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("a.test", &IPS[..1]);
    dns.set_alias("b.test", "real.test");
    dns.set("real.test", &IPS[1..2]);
    let names = machines.names(&["a.test", "b.test"]);
    let lb = Balancer::start(&resolving(
        dns.address(),
        QUICK,
        &format!("'{}', '{}'", names[0], names[1]),
    ));
    expect_reached(&lb, &IPS[..2]);
    let owners = lb.which(&[], (0..40).map(client));
    let due = |first| {
        Vec::from_iter(
            owners
                .iter()
                .map(|owner| if *owner == names[0] { first } else { IPS[1] }),
        )
    };
    assert_eq!(placement(&lb), due(IPS[0]));

    dns.set("a.test", &IPS[2..]);
    lb.wait_line("the new address", |line| {
        line.message == "address changed" && line.text.contains(IPS[2])
    });
    assert_eq!(placement(&lb), due(IPS[2]));
}

#[test]
fn a_hosts_addresses_are_tried_in_a_fixed_order() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("a.test", &IPS);
    let name = machines.names(&["a.test"]).remove(0);
    let lb = Balancer::start(&resolving(dns.address(), QUICK, &format!("'{name}'")));
    expect_reached(&lb, &IPS[..1]);
    dns.wait_for_refresh("a.test");
    assert_eq!(placement(&lb), [IPS[0]; 40]);

    machines.stop(0);
    assert_eq!(placement(&lb), [IPS[1]; 40]);
    let passed = || lb.upstream(&name)["checks_passed"].as_u64().unwrap();
    let before = passed();
    eventually("checks pass on the next address", || passed() > before + 4);
    assert!(lb.logged("upstream down").is_empty());
}

#[test]
fn a_name_that_does_not_resolve_at_start_joins_when_it_does() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    let port = machines.port();
    let upstreams = format!(
        "'{}:{port}', 'late.test:{port}', {{ discover = 'later.test:{port}' }}",
        IPS[0]
    );
    let lb = Balancer::start(&resolving(dns.address(), QUICK, &upstreams));
    assert_eq!(lb.wait_log("lookup failed").field("reason"), "no such name");
    assert_eq!(placement(&lb), [IPS[0]; 40]);
    dns.set("late.test", &IPS[1..2]);
    dns.set("later.test", &IPS[2..]);
    expect_reached(&lb, &IPS);
}

#[test]
fn a_silent_server_stops_neither_start_up_nor_the_next_server() {
    let (silent, dns, machines) = (NameServer::start(), NameServer::start(), Machines::at(&IPS));
    silent.fail(&[(A, Fault::Silence), (AAAA, Fault::Silence)]);
    dns.set("a.test", &IPS[1..2]);
    let upstreams = format!(
        "'{}:{port}', 'a.test:{port}'",
        IPS[0],
        port = machines.port()
    );
    let config = resolving(silent.address(), QUICK, &upstreams);
    let lb = Balancer::start(&config);
    assert_eq!(placement(&lb), [IPS[0]; 40]);
    lb.reload(&config.replacen("']", &format!("', '{}']", dns.address()), 1));
    expect_reached(&lb, &IPS[..2]);
}

#[test]
fn discovery_follows_answers_and_ignores_their_order() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("app.test", &IPS);
    let lb = discovering(&dns, QUICK, &machines);
    expect_members(&lb, machines.names(&IPS));
    expect_reached(&lb, &IPS);
    let (before, changes) = (placement(&lb), lb.logged("members changed").len());
    dns.wait_for_refresh("app.test");
    assert_eq!(placement(&lb), before);
    assert_eq!(lb.logged("members changed").len(), changes);

    dns.set("app.test", &IPS[..2]);
    expect_members(&lb, machines.names(&IPS[..2]));
    for (old, new) in before.iter().zip(placement(&lb)) {
        assert!(
            new != IPS[2] && (*old == new || old == IPS[2]),
            "{old} to {new}"
        );
    }
}

#[test]
fn no_failure_empties_a_pool() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("app.test", &IPS);
    let lb = discovering(&dns, QUICK, &machines);
    expect_reached(&lb, &IPS);
    let before = placement(&lb);
    let failures: [(&str, &dyn Fn()); 4] = [
        ("no such name", &|| dns.remove("app.test")),
        ("no records", &|| dns.set("app.test", &IPS[..0])),
        ("server failure", &|| dns.fail(&[(A, Fault::ServerFailure)])),
        ("timed out", &|| dns.fail(&[(A, Fault::Silence)])),
    ];
    for (reason, cause) in failures {
        cause();
        let line = lb.wait_log("lookup failed");
        assert!(line.field("reason").ends_with(reason), "{}", line.text);
        assert_eq!(placement(&lb), before);
        dns.fail(&[]);
        dns.set("app.test", &IPS);
        lb.wait_log("lookup recovered");
    }
    assert_eq!(lb.logged("lookup failed").len(), 4);
}

#[test]
fn a_reload_while_dns_fails_keeps_the_members() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("app.test", &IPS);
    let lb = discovering(&dns, QUICK, &machines);
    expect_reached(&lb, &IPS);
    let before = placement(&lb);
    let upstream = format!(
        "{{ discover = 'app.test:{}', weight = 2 }}",
        machines.port()
    );
    let ignorant = NameServer::start();
    lb.reload(&resolving(ignorant.address(), QUICK, &upstream));
    lb.wait_log("lookup failed");
    assert_eq!(placement(&lb), before);
}

#[test]
fn one_family_failing_keeps_its_members_while_the_other_changes() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("app.test", &[IPS[0], "::1"]);
    let lb = discovering(&dns, NO_CHECKS, &machines);
    expect_members(&lb, machines.names(&[IPS[0], "[::1]"]));
    dns.fail(&[(AAAA, Fault::ServerFailure)]);
    dns.set("app.test", &IPS[1..2]);
    expect_members(&lb, machines.names(&[IPS[1], "[::1]"]));
    dns.fail(&[]);
    expect_members(&lb, machines.names(&IPS[1..2]));
}

#[test]
fn an_address_that_is_the_balancers_own_listener_is_not_dialled() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("app.test", &["127.0.0.1", IPS[0]]);
    let port = machines.port();
    let own = format!("'127.0.0.1:{port}'\nmax_connections = 20");
    for upstream in [
        format!("'app.test:{port}'"),
        format!("{{ discover = 'app.test:{port}' }}"),
    ] {
        let config = resolving(dns.address(), NO_CHECKS, &upstream);
        let lb = Balancer::start(&config.replace("\"127.0.0.1:0\"", &own));
        assert_eq!(placement(&lb), [IPS[0]; 40]);
        assert_eq!(lb.status()["listeners"][0]["connections_total"], 40);
        crate::upgrade::upgrade(&lb);
        assert_eq!(placement(&lb), [IPS[0]; 40]);
        assert_eq!(lb.status()["listeners"][0]["connections_total"], 80);
    }
}

#[test]
fn srv_gives_names_weights_and_tiers() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    let (port, hosts) = (machines.port(), ["big.test", "small.test", "spare.test"]);
    hosts
        .iter()
        .zip(IPS)
        .for_each(|(host, ip)| dns.set(host, &[ip]));
    let targets = [
        (10, 65535, port, "Big.Test"),
        (10, 0, port, hosts[1]),
        (20, 7, port, hosts[2]),
        (5, 1, port, "nowhere.test"),
    ];
    dns.set_service("_app._tcp.test", &targets);
    let lb = Balancer::start(&resolving(
        dns.address(),
        QUICK,
        "{ discover = '_app._tcp.test' }",
    ));
    let names = machines.names(&hosts);
    expect_members(&lb, names.clone());
    let weights = names
        .iter()
        .map(|name| lb.upstream(name)["weight"].as_f64().unwrap());
    assert_eq!(Vec::from_iter(weights), [65535.0, 1.0, 7.0]);
    for (index, name) in names.iter().enumerate() {
        expect_reached(&lb, &IPS[index..=index]);
        machines.stop(index);
        lb.wait_log_with("upstream down", &[("upstream", name)]);
    }
}

#[test]
fn the_ttl_sets_the_pace_and_clients_cause_no_look_ups() {
    let (dns, brief, machines) = (NameServer::start(), NameServer::start(), Machines::at(&IPS));
    dns.set_ttl(60);
    dns.set("app.test", &IPS);
    brief.set("app.test", &IPS);
    let started = std::time::Instant::now();
    let (lb, _other) = (
        discovering(&dns, QUICK, &machines),
        discovering(&brief, QUICK, &machines),
    );
    expect_reached(&lb, &IPS);
    let asked = dns.asked("app.test");
    brief.wait_for_refresh("app.test");
    placement(&lb);
    assert_eq!(dns.asked("app.test"), asked);
    // A question that is slow to be answered is sent up to three times.
    assert!(brief.asked("app.test") as u64 <= 3 * (started.elapsed().as_secs() + 1));
}

#[test]
fn an_answer_too_large_for_udp_comes_whole() {
    let (dns, machines) = (NameServer::start(), Machines::at(&[]));
    let ips: Vec<_> = (0..300).map(|n| client(n).to_string()).collect();
    dns.set("app.test", &ips);
    let lb = discovering(&dns, NO_CHECKS, &machines);
    expect_members(
        &lb,
        ips.iter().map(|ip| format!("{ip}:{}", machines.port())),
    );
}

#[test]
fn a_thousand_names_resolve_within_a_few_descriptors() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set_ttl(60);
    let hosts: Vec<_> = (0..1000).map(|n| format!("h{n}.test.")).collect();
    hosts
        .iter()
        .for_each(|host| dns.set(host.trim_end_matches('.'), &IPS[..1]));
    let upstreams = hosts
        .iter()
        .map(|host| format!("'{host}:{}',", machines.port()));
    let settings = format!("{NO_CHECKS}\nring.points = 1");
    let config = resolving(dns.address(), &settings, &String::from_iter(upstreams));
    let lb = Balancer::with(&format!("workers = 1\n{config}"))
        .file_limit(200, 200)
        .start();
    eventually("every name has been asked for", || {
        dns.asked("h999.test") > 0
    });
    eventually("every name has its address", || {
        let status = lb.status();
        let mut upstreams = status["pools"][0]["upstreams"].as_array().unwrap().iter();
        upstreams.all(|upstream| upstream["addresses"][0].is_string())
    });
    assert!(
        !lb.lines()
            .iter()
            .any(|line| line.text.contains("open files"))
    );
}

#[test]
fn offline_commands_ask_nobody_and_say_what_they_cannot_know() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set_ttl(60);
    dns.set("app.test", &IPS[..1]);
    let lb = discovering(&dns, QUICK, &machines);
    expect_reached(&lb, &IPS[..1]);
    let asked = dns.asked("app.test");
    lb.run(["check"]).success();
    let refusal = lb.run(["which", "192.0.2.1"]).stderr;
    assert!(
        refusal.contains("app.test") && refusal.contains("--live"),
        "{refusal}"
    );
    assert_eq!(dns.asked("app.test"), asked);
    assert_eq!(
        lb.which(&["--live"], ["192.0.2.1"]),
        machines.names(&IPS[..1])
    );
}
