//! Discovery from Consul and CoreDNS, each in a network namespace.

use std::fs;

use serde_json::json;

use super::system_files::with_etc;
use super::*;

fn instances(count: usize) -> Vec<String> {
    (1..=count).map(|n| format!("127.0.9.{n}")).collect()
}

/// Look-ups come each second, so this sees several.
#[track_caller]
fn expect_steady(lb: &Balancer, count: usize) {
    eventually("every member is known", || members(lb).len() == count);
    let before = members(lb);
    let changed = poll(ms(3500), || Some(members(lb)).filter(|now| *now != before));
    assert_eq!(changed, None);
}

#[test]
#[ignore = "needs root, iproute2, dnsmasq-base and conda-forge's consul"]
fn a_large_consul_service_is_whole_and_steady_also_behind_dnsmasq() {
    Namespace::new().enter(|| {
        let folder = tempfile::tempdir().unwrap();
        let register = |count| {
            let service = |ip| json!({ "id": ip, "name": "web", "address": ip, "port": 9 });
            let services = Vec::from_iter(instances(count).iter().map(service));
            let config = json!({ "services": services, "disable_update_check": true });
            fs::write(folder.path().join("web.json"), config.to_string()).unwrap();
        };
        register(100);
        let words = ["agent", "-dev", "-node=n1", "-config-dir=."];
        let consul = Program::start(tool(from_conda("consul"), words).cwd(&folder));
        let consul = consul.listening_on("127.0.0.1:8600".parse().unwrap());
        let forward = "server=/consul/127.0.0.1#8600";
        let _dnsmasq = debian::dnsmasq("127.0.0.1:53".parse().unwrap(), forward);

        let mut balancers = Vec::new();
        for name in ["_web._tcp.service.consul", "web.service.consul:9"] {
            for top in ["dns.servers = ['127.0.0.1:8600']", ""] {
                let config = pool_of(NO_CHECKS, &format!("{{ discover = '{name}' }}"));
                balancers.push(with_etc(&format!("{top}\n{config}"), &[]).start());
            }
        }
        balancers.iter().for_each(|lb| expect_steady(lb, 100));
        register(99);
        consul.signal(Signal::HUP);
        for lb in &balancers {
            eventually("one has left", || members(lb).len() == 99);
        }
    });
}

/// The zones and the `resolv.conf` are those of a pod whose node's own domain does not answer.
#[test]
#[ignore = "needs root, iproute2 and conda-forge's coredns"]
fn a_headless_service_in_coredns_is_followed_and_never_taken_over() {
    Namespace::new().enter(|| {
        let folder = tempfile::tempdir().unwrap();
        let scale = |serial: u32, count| {
            let record = |ip| format!("web.default.svc 1 IN A {ip}\n");
            let records = String::from_iter(instances(count).iter().map(record));
            let zone = format!("@ 1 IN SOA ns admin {serial} 1 1 1 1\nweb 1 IN A 127.0.8.66\n");
            fs::write(folder.path().join("draft"), zone + &records).unwrap();
            fs::rename(folder.path().join("draft"), folder.path().join("zone")).unwrap();
        };
        scale(1, 100);
        let corefile = "cluster.local {\n file zone {\n reload 200ms\n }\n loadbalance\n}\n\
                        node.test {\n erratic {\n drop 1\n }\n}\n\
                        . {\n template ANY ANY {\n rcode NXDOMAIN\n }\n}\n";
        fs::write(folder.path().join("Corefile"), corefile).unwrap();
        let coredns = tool(from_conda("coredns"), ["-conf", "Corefile"]).cwd(&folder);
        let _coredns = Program::start(coredns).listening_on("127.0.0.1:53".parse().unwrap());
        let conf = "nameserver 127.0.0.1\noptions ndots:5\n\
                    search default.svc.cluster.local svc.cluster.local cluster.local node.test";

        let balancers = ["web", "web.default.svc.cluster.local"].map(|name| {
            let config = pool_of(NO_CHECKS, &format!("{{ discover = '{name}:9' }}"));
            with_etc(&config, &[("resolv.conf", conf)]).start()
        });
        balancers.iter().for_each(|lb| expect_steady(lb, 100));
        scale(2, 0);
        for lb in &balancers {
            lb.wait_log_with("lookup failed", &[("reason", "no such name")]);
            assert_eq!(members(lb).len(), 100);
        }
        scale(3, 2);
        for lb in &balancers {
            expect_members(lb, instances(2).iter().map(|ip| format!("{ip}:9")));
        }
    });
}
