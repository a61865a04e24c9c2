//! What the balancer has learnt survives a reload and an upgrade, and ends when it should.

use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use rustls::{ServerConfig, ServerConnection};

use super::*;

const SERVICE: &str = "_app._tcp.lab.test";

fn discovering(dns: &NameServer, settings: &str) -> String {
    with_dns(
        dns,
        &listing(settings, &[format!("{{ discover = '{SERVICE}.' }}")]),
    )
}

/// Publishes each backend as an SRV target of this weight, on the hosts `h0.test`, `h1.test`...
fn publish(dns: &NameServer, weight: u16, backends: &[&Backend]) {
    let hosts = Vec::from_iter((0..backends.len()).map(|n| format!("h{n}.test")));
    hosts.iter().for_each(|host| dns.set(host, &["127.0.0.1"]));
    let targets = backends.iter().zip(&hosts);
    let targets = targets.map(|(backend, host)| (0, weight, backend.address().port(), &**host));
    dns.set_service(SERVICE, &Vec::from_iter(targets));
}

#[test]
fn srv_targets_whose_look_up_fails_outlast_a_reload_and_an_upgrade() {
    let (dns, [a, b, c]) = (NameServer::start(), ["a", "b", "c"].map(Backend::named));
    publish(&dns, 1, &[&a, &b, &c]);
    let lb = Balancer::start(&discovering(&dns, "rebalance = '50ms'"));
    let (held, before): (Vec<_>, Vec<_>) = (0..CLIENTS).map(|n| hold(&lb, client(n))).unzip();
    dns.fail_names(&["h1.test", "h2.test"]);
    dns.wait_for_refresh("h0.test");
    lb.reload(&discovering(&dns, "rebalance = '60ms'"));
    upgrade(&lb);
    dns.wait_for_refresh("h0.test");
    assert_eq!(reached(&lb), before);
    expect_spared(&held);
}

#[test]
fn a_refused_dns_answer_blocks_no_reload_and_no_upgrade() {
    let (dns, [a, b]) = (NameServer::start(), ["a", "b"].map(Backend::named));
    publish(&dns, 1, &[&a]);
    let lb = Balancer::start(&discovering(&dns, "ring.layout = 'nginx'"));
    // These weights would give the ring too many points.
    publish(&dns, 60_000, &[&a, &b]);
    lb.wait_log("members rejected");
    lb.reload(&discovering(&dns, "ring.layout = 'nginx'\nattempts = 2"));
    upgrade(&lb);
    expect_all_reach(&lb, "a");
    publish(&dns, 1, &[&b]);
    eventually("it follows DNS again", || {
        who(client(0), lb.address()) == "b"
    });
}

#[test]
fn a_discovered_members_drain_ends_when_it_leaves() {
    let (dns, [a, b]) = (NameServer::start(), ["a", "b"].map(Backend::named));
    publish(&dns, 1, &[&a, &b]);
    let lb = Balancer::start(&discovering(&dns, ""));
    let name = format!("h1.test:{}", b.address().port());
    lb.run(["drain", &name]).success();
    dns.wait_for_refresh("h1.test");
    assert_eq!(lb.upstream(&name)["drained"], true);

    publish(&dns, 1, &[&a]);
    eventually("it has left", || members(&lb).len() == 1);
    publish(&dns, 1, &[&a, &b]);
    eventually("it is back", || members(&lb).len() == 2);
    assert_eq!(lb.upstream(&name)["drained"], false);
    eventually("it takes clients", || count(&reached(&lb), "b") > 0);
}

/// Takes `a` down and up again, with `interrupt` before the last check of each run.
fn expect_runs_to_outlast(interrupt: impl Fn(&Balancer)) {
    let a = Server::new("a");
    let config = one_pool(
        &format!("{CHECKED}\nhealth.fall = 3\nhealth.rise = 3"),
        &[&a],
    );
    let lb = Balancer::start(&config);
    for (passes, before, after) in [(false, "up", "down"), (true, "down", "up")] {
        a.answer(passes, 2);
        a.wait_for_check();
        interrupt(&lb);
        assert_eq!(lb.upstream("a")["health"], before);
        a.answer(passes, 1);
        wait_health(&lb, "a", after);
    }
}

#[test]
fn a_run_towards_fall_or_rise_outlasts_a_reload() {
    expect_runs_to_outlast(|lb| _ = lb.run(["reload"]).success());
}

#[test]
fn a_run_towards_fall_or_rise_outlasts_an_upgrade() {
    expect_runs_to_outlast(|lb| _ = upgrade(lb));
}

#[test]
fn reloads_do_not_restart_the_run_towards_fall_of_a_check_with_a_ca_file() {
    let issued = rcgen::generate_simple_self_signed(["app.test".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(issued.signing_key.serialize_der().into());
    #[allow(deprecated, reason = "the ring provider has no post-quantum keys")]
    let tls = ServerConfig::builder().with_no_client_auth();
    let tls = Arc::new(
        tls.with_single_cert(vec![issued.cert.der().clone()], key)
            .unwrap(),
    );
    let a = Backend::script(move |mut stream| {
        ServerConnection::new(tls.clone())
            .unwrap()
            .complete_io(&mut stream)
            .map(drop)
    });
    let settings = "health = { check = 'tls', host = 'app.test', verify = true, \
                    ca_file = 'ca.pem', interval = '200ms', timeout = '10s', fall = 5 }";
    let a = a.called("a");
    let launch = Balancer::with(&one_pool(settings, &[&a]));
    std::fs::write(launch.dir().join("ca.pem"), issued.cert.pem()).unwrap();
    let lb = launch.start();
    assert_eq!(lb.upstream("a")["health"], "up");

    a.stop();
    eventually("it is down", || {
        lb.run(["reload"]).success();
        lb.upstream("a")["health"] == "down"
    });
}
