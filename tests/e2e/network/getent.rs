//! Whatever `getent ahosts` finds, the balancer finds. Each case has a machine of its own.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use hickory_proto::rr::RecordType::{A, AAAA};

use super::dns::IPS;
use super::name_server::{Fault, NameServer, Quirk};
use super::system_files::{private_etc, with_etc};
use super::*;
use crate::operate::web::get;
use crate::support::launch::Launch;

const LOCAL: &str = "127.0.0.1:53";

fn discovering(names: &[&str], files: &[(&str, &str)]) -> Launch {
    let upstreams = names.iter().map(|n| format!("{{ discover = '{n}:9' }},"));
    let config = pool_of(NO_CHECKS, &String::from_iter(upstreams));
    with_etc(&format!("admin.address = '127.0.0.1:0'\n{config}"), files)
}

/// Both must find `expected`. `prefix` is a command that both are run by.
#[track_caller]
fn both_find(name: &str, files: &[(&str, &str)], prefix: &[&str], expected: &[&str]) {
    let launch = discovering(&[name], files).wrapper(prefix);
    let words = [&private_etc()[1..], prefix, &["getent", "ahosts", name]].concat();
    let getent = tool(private_etc()[0], words).cwd(launch.dir()).run();
    let lines = getent.success();
    // On a machine with IPv6 addresses only, it shows IPv4 ones mapped.
    let addresses = lines.lines().map(|line| line.trim_start_matches("::ffff:"));
    let found = BTreeSet::from_iter(addresses.filter_map(|line| line.split(' ').next()));
    assert_eq!(found, expected.iter().copied().collect(), "by getent");
    expect_members(&launch.start(), expected.iter().map(|ip| format!("{ip}:9")));
}

fn serving(address: &str, name: &str) -> NameServer {
    let dns = NameServer::start_on(address.parse().unwrap());
    dns.set(name, &IPS[..1]);
    dns
}

#[test]
#[ignore = "needs root and iproute2"]
fn by_any_resolv_conf() {
    let named = ["unshare", "--uts", "sh", "-c"];
    let named = [&named[..], &["hostname lb.corp.test && exec \"$@\"", "sh"]].concat();
    let by_environment = ["env", "LOCALDOMAIN=corp.test", "RES_OPTIONS=ndots:3"];
    let cases: [(&str, &str, &str, &[&str]); 7] = [
        (LOCAL, "", "db.corp.test", &[]),
        (
            "[fe80::53%1]:53",
            "nameserver fe80::53%lo",
            "db.corp.test",
            &[],
        ),
        ("127.0.0.2:53", "nameserver 127.2", "db.corp.test", &[]),
        (
            "127.0.0.2:53",
            "nameserver 127.0.0.9\nnameserver 127.0.0.2",
            "db.corp.test",
            &[],
        ),
        (LOCAL, "domain corp.test\noptions use-vc no-aaaa", "db", &[]),
        (LOCAL, "", "db", &named),
        (LOCAL, "search other.test", "db", &by_environment),
    ];
    for (server, conf, name, prefix) in cases {
        let machine = Namespace::new();
        machine.ip("address add fe80::53/64 dev lo nodad");
        machine.enter(|| {
            let _dns = serving(server, "db.corp.test");
            both_find(name, &[("resolv.conf", conf)], prefix, &IPS[..1]);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn from_servers_with_quirks() {
    let ips: Vec<_> = (1..=100).map(|n| format!("127.0.9.{n}")).collect();
    let ips = Vec::from_iter(ips.iter().map(String::as_str));
    for quirk in Quirk::HARMLESS {
        Namespace::new().enter(|| {
            let dns = serving(LOCAL, "db.test");
            dns.set("db.test", &ips);
            dns.set_quirks(&[quirk]);
            both_find("db.test", &[], &[], &ips);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn past_a_search_domain_that_is_silent_or_fails() {
    let conf = "search a.test b.test\noptions ndots:5 timeout:1 attempts:1";
    for (fault, expected) in [(Fault::Silence, IPS[0]), (Fault::ServerFailure, IPS[1])] {
        Namespace::new().enter(|| {
            let dns = serving(LOCAL, "db.test");
            dns.set("db.test.b.test", &IPS[1..2]);
            dns.fail_names_by(&["db.test.a.test"], fault);
            both_find("db.test", &[("resolv.conf", conf)], &[], &[expected]);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn past_a_server_that_drops_aaaa_questions() {
    Namespace::new().enter(|| {
        let dns = serving(LOCAL, "db.b.test");
        dns.fail(&[(AAAA, Fault::Silence)]);
        let conf = "search b.test\noptions timeout:1 attempts:1";
        both_find("db", &[("resolv.conf", conf)], &[], &IPS[..1]);
    });
}

/// A source of names for `nsswitch.conf`. It gives 127.0.8.3 for `own*`, and hangs on `hang*`.
const MODULE: &str = r#"
#include <arpa/inet.h>
#include <netdb.h>
#include <nss.h>
#include <string.h>
#include <unistd.h>

enum nss_status _nss_own_gethostbyname4_r(const char *name, struct gaih_addrtuple **out,
        char *buffer, size_t size, int *error, int *host_error, int32_t *ttl) {
    static struct gaih_addrtuple found = { .name = "own", .family = AF_INET };
    while (!strncmp(name, "hang", 4)) pause();
    if (strncmp(name, "own", 3)) return *host_error = HOST_NOT_FOUND, NSS_STATUS_NOTFOUND;
    found.addr[0] = inet_addr("127.0.8.3");
    if (*out) **out = found; else *out = &found;
    return NSS_STATUS_SUCCESS;
}
"#;

/// Returns the setting under which a program finds it.
fn build_module(folder: &Path) -> String {
    fs::write(folder.join("own.c"), MODULE).unwrap();
    let words = ["-shared", "-fPIC", "-o", "libnss_own.so.2", "own.c"];
    tool("cc", words).cwd(folder).run().success();
    format!("LD_LIBRARY_PATH={}", folder.display())
}

#[test]
#[ignore = "needs root and iproute2"]
fn in_the_order_of_nsswitch_conf() {
    let folder = tempfile::tempdir().unwrap();
    let prefix = ["env", &build_module(folder.path())];
    let hosts = format!("{} own.test", IPS[1]);
    for (order, name, expected) in [
        ("files dns own", "own.test", IPS[1]),
        ("dns files own", "own.test", IPS[0]),
        ("own files dns", "own.test", IPS[2]),
        ("files own dns", "own2.test", IPS[2]),
        ("files dns own", "own2.test", IPS[0]),
        ("files dns own", "own3.test", IPS[2]),
    ] {
        Namespace::new().enter(|| {
            let dns = serving(LOCAL, "own.test");
            dns.set("own2.test", &IPS[..1]);
            let nsswitch = format!("hosts: {order}\n");
            let files = [("nsswitch.conf", &*nsswitch), ("hosts", &hosts)];
            both_find(name, &files, &prefix, &[expected]);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_system_resolver_that_hangs_holds_nothing_up() {
    let folder = tempfile::tempdir().unwrap();
    let prefix = ["env", &build_module(folder.path())];
    Namespace::new().enter(|| {
        let dns = serving(LOCAL, "db.test");
        let mut names: Vec<_> = (0..20).map(|n| format!("hang{n}.test")).collect();
        names.push("db.test".into());
        let names = Vec::from_iter(names.iter().map(String::as_str));
        let files = [("nsswitch.conf", "hosts: files own dns\n")];
        let lb = discovering(&names, &files).wrapper(prefix).start();
        let reason = lb.wait_log("lookup failed").field("reason");
        assert_eq!(reason, "the system's resolver failed: timed out");
        expect_members(&lb, [format!("{}:9", IPS[0])]);
        assert_eq!(get(&lb, "/status.json").code, 200);

        crate::upgrade::upgrade(&lb);
        dns.set("db.test", &IPS[1..2]);
        expect_members(&lb, [format!("{}:9", IPS[1])]);
        let pid = lb.pid();
        lb.signal(Signal::TERM);
        eventually("it has exited", || !program::is_alive(pid));
    });
}

/// Here `getent` does go on to the other domain.
#[test]
#[ignore = "needs root and iproute2"]
fn but_no_later_domain_takes_over_a_name_that_is_gone() {
    for order in ["hosts: files dns", "hosts: files absent dns"] {
        Namespace::new().enter(|| {
            let dns = serving(LOCAL, "db.b.test");
            dns.set("db.c.test", &IPS[2..]);
            let conf = "search a.test b.test c.test";
            let files = [("resolv.conf", conf), ("nsswitch.conf", order)];
            let lb = discovering(&["db"], &files).start();
            expect_members(&lb, [format!("{}:9", IPS[0])]);
            dns.remove("db.b.test");
            lb.wait_log("lookup failed");
            crate::upgrade::upgrade(&lb);
            dns.wait_for_refresh("db.b.test");
            dns.fail(&[(A, Fault::ServerFailure)]);
            dns.wait_for_refresh("db.b.test");
            assert_eq!(dns.asked("db.c.test"), 0);

            dns.fail(&[]);
            dns.set("db.a.test", &IPS[1..2]);
            expect_members(&lb, [format!("{}:9", IPS[1])]);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn but_a_blocked_name_is_never_dialled() {
    Namespace::new().enter(|| {
        let dns = serving(LOCAL, "listed.test");
        dns.set("answered.test", &["0.0.0.0", "::"]);
        for name in ["listed.test", "answered.test"] {
            let lb = discovering(&[name], &[("hosts", "0.0.0.0 listed.test")]).start();
            let reason = lb.wait_log("lookup failed").field("reason");
            assert!(reason.contains("blocked"), "{reason}");
            assert!(members(&lb).is_empty());
        }
    });
}
