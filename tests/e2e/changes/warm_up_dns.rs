//! A look-up that is under way, or a new address from DNS, sends nobody to a backup.

use super::*;

/// `primary`, and a backup. No client may wait in the queue.
fn with_backup(dns: &NameServer, primary: String, backup: &Backend) -> String {
    let settings = format!("{CHECKED}\nqueue_timeout = '0s'");
    with_dns(
        dns,
        &listing(&settings, &[primary, backup.upstream(BACKUP)]),
    )
}

fn by_name(key: &str, server: &Backend) -> String {
    format!("{{ {key} = 'db.test:{}' }}", server.address().port())
}

#[test]
fn at_the_start_a_client_waits_for_the_primarys_look_up() {
    let (dns, primary, backup) = (
        NameServer::start(),
        Server::new("primary"),
        Server::new("backup"),
    );
    dns.set("db.test", &["127.0.0.1"]);
    for key in ["address", "discover"] {
        let config = with_backup(&dns, by_name(key, &primary), &backup);
        let paused = dns.pause();
        let lb = Balancer::with(&config.replace("'1m'", "'500ms'")).spawn();
        lb.wait_log("listening");
        let client = connect(lb.address());
        assert!(client.is_quiet_for(ms(900)), "{key}");
        drop(paused);
        assert_eq!(client.line(), "primary", "{key}");
    }
}

#[test]
fn after_a_reload_the_old_upstream_serves_during_the_look_up() {
    let [old, new, backup] = ["old", "new", "backup"].map(Server::new);
    let dns = NameServer::start();
    dns.set("db.test", &["127.0.0.1"]);
    for key in ["address", "discover"] {
        let lb = Balancer::start(&with_backup(&dns, old.upstream(""), &backup));
        let paused = dns.pause();
        lb.save(&with_backup(&dns, by_name(key, &new), &backup));
        std::thread::sleep(GRACE);
        assert_eq!(who(client(0), lb.address()), "old", "{key}");
        drop(paused);
        lb.wait_log("config reloaded");
        expect_all_reach(&lb, "new");
    }
}

#[test]
fn a_new_address_from_dns_is_checked_before_anyone_is_sent_elsewhere() {
    let (dns, port, backup) = (NameServer::start(), Port::reserve(), Server::new("backup"));
    let new = Server::on(port.on([127, 0, 8, 1]), "new");
    let old = Server::on(port, "old");
    for key in ["address", "discover"] {
        new.hold();
        dns.set("db.test", &["127.0.0.1"]);
        let lb = Balancer::start(&with_backup(&dns, by_name(key, &old), &backup));
        dns.set("db.test", &["127.0.8.1"]);
        new.wait_for_check();

        let client = connect(lb.address());
        let waits = client.is_quiet_for(GRACE);
        new.pass();
        let name = client.line();
        assert!(
            name == "old" || (waits && name == "new"),
            "{key}: it reached {name}"
        );
        eventually("clients follow DNS", || {
            hold(&lb, super::client(0)).1 == "new"
        });
    }
}
