//! `/etc/hosts` and `/etc/resolv.conf`, replaced for the balancer alone in a mount namespace.

use std::fs;

use hickory_proto::rr::RecordType::{A, AAAA};

use super::debian::dnsmasq;
use super::dns::{IPS, expect_reached, placement, resolving};
use super::name_server::{Fault, Machines, NameServer};
use super::*;
use crate::support::launch::Launch;

/// A command under which `/etc` has only these three files, those of the working folder.
pub fn private_etc() -> [&'static str; 6] {
    let script = "mount -t tmpfs none /etc && \
        ln -s \"$PWD/hosts\" \"$PWD/resolv.conf\" \"$PWD/nsswitch.conf\" /etc && exec \"$@\"";
    ["unshare", "--mount", "sh", "-c", script, "sh"]
}

/// Each file is a name and a content. `nsswitch.conf` has `files dns` unless it is among them.
pub fn with_etc(config: &str, files: &[(&str, &str)]) -> Launch {
    let launch = Balancer::with(config);
    for (name, content) in [("nsswitch.conf", "hosts: files dns")].iter().chain(files) {
        fs::write(launch.dir().join(name), format!("{content}\n")).unwrap();
    }
    launch.wrapper(private_etc())
}

fn with_files(config: &str, hosts: &str, resolv_conf: &[u8]) -> Balancer {
    let launch = with_etc(config, &[("hosts", hosts)]);
    fs::write(launch.dir().join("resolv.conf"), resolv_conf).unwrap();
    launch.start()
}

#[test]
#[ignore = "needs root, iproute2 and dnsmasq-base"]
fn servers_search_domains_and_ndots_come_from_resolv_conf() {
    Namespace::new().enter(|| {
        let machines = Machines::at(&IPS);
        let records = format!(
            "host-record=web.prod.svc.test,{}\nhost-record=web.prod,{}\nlocal=/prod/",
            IPS[0], IPS[1]
        );
        let _dns = dnsmasq("127.0.0.53:53".parse().unwrap(), &records);
        let conf = |ndots| {
            format!("nameserver 127.0.0.53\nsearch ns.svc.test svc.test\noptions ndots:{ndots}")
        };
        let config = pool_of("", &format!("'web.prod:{}'", machines.port()));
        let lb = with_files(&config, "", conf(5).as_bytes());
        expect_reached(&lb, &IPS[..1]);
        fs::write(lb.dir().join("resolv.conf"), conf(1)).unwrap();
        expect_reached(&lb, &IPS[1..2]);
    });
}

#[test]
#[ignore = "needs root"]
fn hosts_comes_first_and_is_followed_whatever_the_state_of_resolv_conf() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("db", &IPS[2..]);
    let config = resolving(dns.address(), "", &format!("'db:{}'", machines.port()));
    let lb = with_files(
        &config,
        &format!("{} DB", IPS[0]),
        b"\xff\0search\nnameserver ?",
    );
    expect_reached(&lb, &IPS[..1]);
    fs::remove_file(lb.dir().join("resolv.conf")).unwrap();
    fs::write(lb.dir().join("hosts"), format!("{} other db", IPS[1])).unwrap();
    expect_reached(&lb, &IPS[1..2]);
    fs::remove_file(lb.dir().join("hosts")).unwrap();
    expect_reached(&lb, &IPS[2..]);
}

#[test]
#[ignore = "needs root and iproute2"]
fn without_any_name_server_hosts_works_and_the_log_says_who_was_asked() {
    Namespace::new().enter(|| {
        let machines = Machines::at(&IPS);
        let upstreams = format!("'db:{port}', 'other:{port}'", port = machines.port());
        let lb = with_files(&pool_of("", &upstreams), &format!("{} db", IPS[0]), b"");
        expect_reached(&lb, &IPS[..1]);
        let reason = lb.wait_log("lookup failed").field("reason");
        assert!(
            reason.starts_with("no answer from 127.0.0.1:53"),
            "{reason}"
        );
    });
}

#[test]
#[ignore = "needs root"]
fn a_failure_never_moves_the_search_on_to_another_domain() {
    let (dns, machines) = (NameServer::start(), Machines::at(&IPS));
    dns.set("db.prod.test", &IPS[..1]);
    dns.set("db.test", &["::1"]);
    let config = resolving(dns.address(), "", &format!("'db:{}'", machines.port()));
    let lb = with_files(&config, "", b"search prod.test test\noptions timeout:1");
    expect_reached(&lb, &IPS[..1]);
    for fault in [Fault::ServerFailure, Fault::Silence] {
        dns.fail(&[(A, fault)]);
        lb.wait_log("lookup failed");
        assert_eq!(placement(&lb), [IPS[0]; 40]);
        dns.fail(&[(AAAA, Fault::ServerFailure)]);
        lb.wait_log("lookup recovered");
    }
    assert_eq!(dns.asked("db.test"), 0);
}
