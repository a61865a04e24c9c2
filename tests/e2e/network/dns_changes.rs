//! Answers that are cut, partial or gone, and who moves because of them.

use std::time::Instant;

use hickory_proto::rr::RecordType::{A, AAAA, SRV};

use super::dns::{IPS, expect_reached, placement, resolving};
use super::name_server::{Fault, Machines, NameServer, Quirk};
use super::*;
use crate::upgrade::upgrade;

const EAGER: &str = "health = { interval = '30ms', timeout = '5s', rise = 1, fall = 1 }";

fn addresses(count: usize) -> Vec<String> {
    (1..=count).map(|n| format!("127.0.9.{n}")).collect()
}

fn at_port(ips: &[String]) -> Vec<String> {
    ips.iter().map(|ip| format!("{ip}:9")).collect()
}

/// Its members are never dialled.
fn discovering(dns: &NameServer, top: &str) -> Balancer {
    let config = resolving(dns.address(), NO_CHECKS, "{ discover = 'app.test:9' }");
    Balancer::start(&format!("{top}\n{config}"))
}

#[test]
fn an_answer_that_is_cut_without_a_word_comes_whole() {
    for records in [3, 28] {
        let (dns, ips) = (NameServer::start(), addresses(40));
        dns.set("app.test", &ips);
        dns.set_quirks(&[Quirk::CutsUdpTo(records)]);
        let lb = discovering(&dns, "");
        expect_members(&lb, at_port(&ips));
        // A whole answer is believed at once.
        dns.set("app.test", &ips[1..]);
        expect_members(&lb, at_port(&ips[1..]));
    }
}

#[test]
fn while_tcp_fails_an_answer_that_looks_cut_takes_no_member_away() {
    let (dns, ips) = (NameServer::start(), addresses(40));
    dns.set("app.test", &ips);
    let lb = discovering(&dns, "");
    expect_members(&lb, at_port(&ips));
    dns.set_quirks(&[Quirk::CutsUdpTo(28), Quirk::SilentOverTcp]);
    dns.wait_for_refresh("app.test");
    dns.wait_for_refresh("app.test");
    assert_eq!(members(&lb).len(), 40);

    dns.set("app.test", &ips[..2]);
    expect_members(&lb, at_port(&ips[..2]));
}

#[test]
fn hold_keeps_a_member_through_an_upgrade_and_then_lets_it_go() {
    let (dns, ips) = (NameServer::start(), addresses(3));
    dns.set("app.test", &ips[..2]);
    let lb = discovering(&dns, "dns.hold = '1h'");
    expect_members(&lb, at_port(&ips[..2]));
    dns.set("app.test", &ips[2..]);
    expect_members(&lb, at_port(&ips));
    let missing_since = Instant::now();
    upgrade(&lb);
    dns.wait_for_refresh("app.test");
    assert_eq!(members(&lb), at_port(&ips));

    // The time that has passed counts in the next process too, so its first answer ends the hold.
    eventually("3 s have passed", || missing_since.elapsed() > ms(3000));
    dns.fail(&[(A, Fault::ServerFailure)]);
    lb.wait_log("lookup failed");
    upgrade(&lb);
    let config = std::fs::read_to_string(lb.config_path()).unwrap();
    lb.reload(&config.replace("'1h'", "'3s'"));
    assert_eq!(members(&lb), at_port(&ips));
    lb.skip_log();
    dns.fail(&[]);
    lb.wait_log("lookup recovered");
    assert_eq!(members(&lb), at_port(&ips[2..]));
}

#[test]
fn an_outage_does_not_use_up_the_hold() {
    let (dns, ips) = (NameServer::start(), addresses(2));
    dns.set("app.test", &ips[..1]);
    let lb = discovering(&dns, "dns.hold = '3s'");
    expect_members(&lb, at_port(&ips[..1]));
    dns.set("app.test", &ips[1..]);
    expect_members(&lb, at_port(&ips));
    let missing_since = Instant::now();
    dns.fail(&[(A, Fault::ServerFailure)]);
    eventually("3 s have passed", || missing_since.elapsed() > ms(3000));
    dns.fail(&[]);
    lb.wait_log("lookup recovered");
    assert_eq!(members(&lb), at_port(&ips));
    expect_members(&lb, at_port(&ips[1..]));
}

#[test]
fn a_stranger_on_the_address_of_a_name_that_is_gone_gets_no_client() {
    for form in ["address", "discover", "srv"] {
        let (dns, server) = (NameServer::start(), Backend::named("a"));
        let port = server.address().port();
        dns.set("app.test", &["127.0.0.1"]);
        dns.set_service("_app._tcp.test", &[(0, 1, port, "app.test")]);
        let upstream = match form {
            "srv" => "{ discover = '_app._tcp.test' }".into(),
            _ => format!("{{ {form} = 'app.test:{port}' }}"),
        };
        let lb = Balancer::start(&resolving(dns.address(), EAGER, &upstream));
        expect_reached(&lb, &["a"]);
        dns.remove("app.test");
        dns.wait_for_refresh("app.test");
        assert_eq!(who(client(0), lb.address()), "a", "{form}");

        server.stop();
        lb.wait_log("upstream down");
        // Neither a later failure nor an upgrade makes it forget.
        dns.fail(&[A, AAAA].map(|kind| (kind, Fault::ServerFailure)));
        upgrade(&lb);
        server.start();
        let name = members(&lb).remove(0);
        eventually("a check reaches the stranger", || {
            verdict(&lb, &name).contains("gone from DNS")
        });
        assert!(try_who(client(0), lb.address()).is_err(), "{form}");
        // Nor does a change that gives the address a first check again.
        let config = std::fs::read_to_string(lb.config_path()).unwrap();
        lb.reload(&config.replace(" }]", &format!(", health_port = {port} }}]")));
        assert!(try_who(client(0), lb.address()).is_err(), "{form}");

        dns.fail(&[]);
        dns.set("app.test", &["127.0.0.1"]);
        expect_reached(&lb, &["a"]);
    }
}

#[test]
fn a_member_comes_back_while_dns_only_fails() {
    let (dns, server) = (NameServer::start(), Backend::named("a"));
    dns.set("app.test", &["127.0.0.1"]);
    let upstream = format!("'app.test:{}'", server.address().port());
    let lb = Balancer::start(&resolving(dns.address(), EAGER, &upstream));
    expect_reached(&lb, &["a"]);
    dns.fail(&[(A, Fault::ServerFailure)]);
    lb.wait_log("lookup failed");
    server.stop();
    lb.wait_log("upstream down");
    server.start();
    lb.wait_log("upstream up");
}

#[test]
fn an_srv_target_of_dot_withdraws_the_members_whatever_the_hold() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    let (service, port) = ("_app._tcp.test", machines.port());
    dns.set("a.test", &IPS[..1]);
    dns.set_service(service, &[(0, 1, port, "a.test"), (0, 0, 0, "")]);
    let upstreams = format!(
        "{{ discover = '{service}' }}, {{ address = '{}:{port}', backup = true }}",
        IPS[1]
    );
    let config = resolving(dns.address(), EAGER, &upstreams);
    let lb = Balancer::start(&format!("dns.hold = '1h'\n{config}"));
    expect_reached(&lb, &IPS[..1]);
    dns.set_service(service, &[(0, 0, 0, "")]);
    expect_members(&lb, machines.names(&IPS[1..2]));

    dns.fail(&[(SRV, Fault::ServerFailure)]);
    lb.wait_log("lookup failed");
    assert_eq!(placement(&lb), [IPS[1]; 40]);
    dns.set_service(service, &[(0, 1, port, "a.test")]);
    dns.fail(&[]);
    expect_reached(&lb, &IPS[..1]);
}

#[test]
fn servers_with_quirks_are_understood() {
    std::thread::scope(|scope| {
        for quirk in Quirk::HARMLESS {
            scope.spawn(move || {
                let (dns, ips) = (NameServer::start(), addresses(100));
                dns.set("app.test", &ips);
                dns.set_quirks(&[quirk]);
                expect_members(&discovering(&dns, ""), at_port(&ips));
            });
        }
    });
}

#[test]
fn a_server_that_was_silent_is_asked_first_again() {
    let (first, second, ips) = (NameServer::start(), NameServer::start(), addresses(1));
    first.set("app.test", &ips);
    first.fail(&[A, AAAA].map(|kind| (kind, Fault::Silence)));
    let config = resolving(first.address(), NO_CHECKS, "{ discover = 'app.test:9' }");
    let lb = Balancer::start(&config.replacen("']", &format!("', '{}']", second.address()), 1));
    assert_eq!(lb.wait_log("lookup failed").field("reason"), "no such name");
    first.fail(&[]);
    expect_members(&lb, at_port(&ips));
}
