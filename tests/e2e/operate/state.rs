//! What `state_dir` carries across a crash.

use super::events::messages;
use super::{NO_CHECKS, QUICK_CHECKS};
use crate::network::name_server::NameServer;
use crate::support::*;
use crate::upgrade::upgrade;

pub const WITH_STATE: &str = "state_dir = 'state'\n";

#[track_caller]
pub fn crash(lb: &Balancer) {
    lb.signal(Signal::KILL);
    lb.wait_exit();
}

/// Starts another on the file of one that has ended, which must not be dropped before it.
#[track_caller]
pub fn restart(ended: &Balancer) -> Balancer {
    Balancer::with("").config_path(ended.config_path()).start()
}

/// As `pool/upstream`.
#[track_caller]
pub fn drained(lb: &Balancer) -> Vec<String> {
    let (status, mut names) = (lb.status(), Vec::new());
    for pool in status["pools"].as_array().unwrap() {
        let upstreams = pool["upstreams"].as_array().unwrap().iter();
        let name =
            |u: &serde_json::Value| format!("{}/{}", pool["name"], u["name"]).replace('"', "");
        names.extend(upstreams.filter(|u| u["drained"] == true).map(name));
    }
    names
}

/// Runs a command that must have nothing to warn of.
#[track_caller]
pub fn quietly(lb: &Balancer, args: &[&str]) {
    assert_eq!(lb.run(args).failure(0), "");
}

#[test]
fn a_drain_an_enable_and_their_events_outlast_a_kill_right_after_the_command() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let first = Balancer::start(&format!(
        "{WITH_STATE}{}",
        one_pool(QUICK_CHECKS, &[&a, &b])
    ));
    quietly(&first, &["drain", "a"]);
    crash(&first);

    let lb = restart(&first);
    lb.wait_log_with("drains restored", &[("pool", "web"), ("upstreams", "a")]);
    assert!((0..20).all(|n| who(client(n), lb.address()) == "b"));
    upgrade(&lb);
    quietly(&lb, &["enable", "a"]);
    quietly(&lb, &["drain", "b"]);
    crash(&lb);

    let lb = restart(&first);
    assert_eq!(drained(&lb), ["web/b"]);
    let mut told = messages(&lb, &[]);
    told.retain(|message| message.starts_with("upstream ") || message.starts_with("state "));
    assert_eq!(
        told,
        ["upstream drained", "upstream enabled", "upstream drained"]
    );
}

#[test]
fn without_the_key_drain_says_that_a_restart_ends_it_and_a_reload_can_add_the_key() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let config = one_pool(NO_CHECKS, &[&a, &b]);
    let first = Balancer::start(&config);
    let warning = first.run(["drain", "a"]).failure(0);
    assert!(warning.contains("a restart will end this drain; set `state_dir`"));
    crash(&first);

    let lb = restart(&first);
    assert_eq!(drained(&lb), [""; 0]);
    lb.run(["drain", "b"]).success();
    lb.reload(&format!("{WITH_STATE}{config}"));
    lb.signal(Signal::TERM);
    lb.wait_exit();
    let lb = restart(&first);
    assert_eq!(drained(&lb), ["web/b"]);
    assert!(messages(&lb, &[]).contains(&"stopped".into()));
}

#[test]
fn a_drain_follows_renames_and_ends_with_a_removal_made_while_it_was_stopped() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::named);
    let config = |backends: &[&Backend]| format!("{WITH_STATE}{}", one_pool(NO_CHECKS, backends));
    let first = Balancer::start(&config(&[&a, &b, &c]));
    quietly(&first, &["drain", "a"]);
    quietly(&first, &["drain", "b"]);
    crash(&first);

    let renamed = |config: String| config.replace("web", "shop").replace("\"a\"", "\"one\"");
    first.save(&renamed(config(&[&a, &c])));
    let lb = restart(&first);
    assert_eq!(drained(&lb), ["shop/one"]);
    lb.wait_log_with("drain ended", &[("upstream", "b")]);
    lb.signal(Signal::TERM);
    lb.wait_exit();
    first.save(&renamed(config(&[&a, &b, &c])));
    assert_eq!(drained(&restart(&first)), ["shop/one"]);
}

#[test]
fn the_upstream_in_use_stays_in_use_though_another_passes_its_check_first() {
    let a = Backend::refusing("a");
    let slow = |mut stream: std::net::TcpStream| {
        std::thread::sleep(ms(100));
        std::io::Write::write_all(&mut stream, b"b\n")
    };
    let b = Backend::script(slow).called("b");
    let settings =
        format!("balance = 'first'\nfailback = false\n{SEEN_CHECK}\nhealth.timeout = '10s'");
    let pool = crate::balancer::pool_of(&settings, &[(&a, ""), (&b, "backup = true")]);
    let first = Balancer::start(&format!("{WITH_STATE}{pool}"));
    assert_eq!(who(client(0), first.address()), "b");
    // Any command of this kind returns once all is saved.
    quietly(&first, &["enable", "b"]);
    crash(&first);

    a.start();
    let lb = restart(&first);
    assert_eq!(who(client(0), lb.address()), "b");
    crash(&lb);
    b.stop();
    let lb = restart(&first);
    assert_eq!(who(client(0), lb.address()), "a");
}

#[test]
fn the_drain_of_a_discovered_member_waits_for_dns_across_crashes_and_an_upgrade() {
    let (dns, port) = (NameServer::start(), Port::reserve());
    let ips = ["127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.4"];
    let [one, two, three, _] = ips.map(|ip| format!("{ip}:{}", port.number()));
    dns.set("app.test", &ips);
    let upstreams = format!("[{{ discover = 'app.test:{}' }}]", port.number());
    let pool = one_pool(NO_CHECKS, &[]).replace("[]", &upstreams);
    let first = Balancer::start(&format!(
        "{WITH_STATE}dns.servers = ['{}']\n{pool}",
        dns.address()
    ));
    for name in [&one, &two, &three] {
        quietly(&first, &["drain", name]);
    }
    crash(&first);

    dns.fail_names(&["app.test"]);
    let lb = restart(&first);
    lb.run(["enable", &two]).success();
    crash(&lb);
    let lb = restart(&first);
    upgrade(&lb);
    dns.set("app.test", &[ips[0], ips[1], ips[3]]);
    dns.fail_names(&[]);
    lb.wait_log_with("drain ended", &[("upstream", &three)]);
    assert_eq!(drained(&lb), [format!("web/{one}")]);
}
