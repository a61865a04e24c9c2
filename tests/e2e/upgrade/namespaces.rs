//! Several instances behind a router, and behind one address that keepalived moves.

use std::net::{IpAddr, SocketAddr};

use super::*;

const SERVICE: &str = "10.9.9.9:443";
const CLIENTS: u8 = 60;

fn service() -> SocketAddr {
    SERVICE.parse().unwrap()
}

/// Clients on 10.1.0.0/24 and backends on 10.2.0.0/24, on either side of a router.
struct Site {
    backends: [Backend; 3],
    clients: Namespace,
    router: Namespace,
    _servers: Namespace,
}

impl Site {
    fn new() -> Self {
        let [clients, router, servers] = [(); 3].map(|()| Namespace::new());
        router.sysctl("net.ipv4.ip_forward", "1");
        router.link("clients", "10.0.1.1/24", &clients, "eth0", "10.0.1.2/24");
        router.ip("route add 10.1.0.0/24 via 10.0.1.2");
        clients.ip("route add local 10.1.0.0/24 dev lo");
        clients.ip("route add default via 10.0.1.1");
        router.link("servers", "10.2.0.1/24", &servers, "eth0", "10.2.0.2/24");
        servers.ip("route add default via 10.2.0.1");
        let serve = |name| Backend::named_on(Port::reserve_on([10, 2, 0, 2]), name);
        let backends = servers.enter(|| ["a", "b", "c"].map(serve));
        Self {
            backends,
            clients,
            router,
            _servers: servers,
        }
    }

    fn config(&self, top: &str, listener: &str) -> String {
        let pool = one_pool("", &self.backends.each_ref());
        let listener = format!("'{SERVICE}'\n{listener}");
        format!("{top}\n{}", pool.replace("\"127.0.0.1:0\"", &listener))
    }

    fn sources() -> impl Iterator<Item = IpAddr> {
        (1..=CLIENTS).map(|host| [10, 1, 0, host].into())
    }

    /// The backend that each client reaches.
    fn placement(&self) -> Vec<String> {
        self.clients.enter(|| {
            Self::sources()
                .map(|source| who(source, service()))
                .collect()
        })
    }
}

fn accepted(lb: &Balancer) -> u64 {
    lb.status()["listeners"][0]["connections_total"]
        .as_u64()
        .unwrap()
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn behind_a_multipath_route_every_instance_places_clients_alike() {
    let site = Site::new();
    site.router
        .sysctl("net.ipv4.fib_multipath_hash_policy", "1");
    let instances = [1, 2, 3].map(|n| {
        let (host, gateway) = (Namespace::new(), format!("10.3.{n}.1"));
        let (near, far) = (format!("{gateway}/24"), format!("10.3.{n}.2/24"));
        site.router
            .link(&format!("lb{n}"), &near, &host, "eth0", &far);
        host.ip(&format!("route add default via {gateway}"));
        host.ip("address add 10.9.9.9/32 dev lo");
        (host.enter(|| Balancer::start(&site.config("", ""))), host)
    });
    let route_through = |hops: &[u8]| {
        let hops = String::from_iter(hops.iter().map(|n| format!(" nexthop via 10.3.{n}.2")));
        site.router.ip(&format!("route replace 10.9.9.9/32{hops}"));
    };
    let [first, second, third] = instances.each_ref().map(|(lb, _)| lb);
    let expected = first.which(&[], Site::sources());
    assert!(
        ["a", "b", "c"]
            .iter()
            .all(|name| expected.contains(&name.to_string()))
    );

    route_through(&[1, 2, 3]);
    assert_eq!(site.placement(), expected);
    assert!(
        [first, second, third]
            .map(accepted)
            .iter()
            .all(|&count| count > 0)
    );
    for (n, lb) in [(1, first), (2, second), (3, third)] {
        let before = accepted(lb);
        route_through(&[n]);
        assert_eq!(site.placement(), expected);
        assert_eq!(accepted(lb) - before, u64::from(CLIENTS));
    }

    route_through(&[1, 2, 3]);
    second.signal(Signal::KILL);
    second.wait_exit();
    route_through(&[1, 3]);
    assert_eq!(site.placement(), expected);
}

/// The `keepalived.conf` of the manual, with this test's addresses and a shorter pulse.
fn keepalived(host: &Namespace, lb: &Balancer, priority: u8) -> Program {
    let manual = include_str!("../../../docs/fleet.md");
    let block = manual
        .split("```")
        .find(|block| block.contains("vrrp_instance"));
    let config = block
        .unwrap()
        .replace("192.0.2.10", "10.9.9.9")
        .replace("priority 150", &format!("priority {priority}"))
        .replace("advert_int 1", "advert_int 0.2");
    fs::write(lb.dir().join("keepalived.conf"), config).unwrap();
    let path = |flag: &str, file: &str| format!("--{flag}={}", lb.dir().join(file).display());
    let flags = ["--dont-fork", "--log-console", "--no-syslog", "--vrrp"];
    let run = tool("keepalived", flags)
        .arg(path("use-file", "keepalived.conf"))
        .arg(path("pid", "keepalived.pid"))
        .arg(path("vrrp_pid", "vrrp.pid"));
    host.enter(|| Program::start(run))
}

#[test]
#[ignore = "needs root, iproute2, curl and keepalived"]
fn keepalived_moves_the_address_when_readyz_fails() {
    let site = Site::new();
    site.router.ip("link add lan type bridge");
    site.router.ip("address add 10.9.9.1/24 dev lan");
    site.router.ip("link set lan up");
    let top = "shutdown_delay = '1h'\nadmin.address = '127.0.0.1:9900'";
    let [active, standby] = [(2, 150), (3, 100)].map(|(n, priority)| {
        let (host, port) = (Namespace::new(), format!("lb{n}"));
        site.router
            .link(&port, "", &host, "eth0", &format!("10.9.9.{n}/24"));
        site.router.ip(&format!("link set {port} master lan"));
        host.ip("route add default via 10.9.9.1");
        let unbound = host.enter(|| Balancer::with(&site.config(top, "")).spawn());
        assert_eq!(unbound.wait_exit(), Some(1));
        assert!(
            unbound
                .lines()
                .iter()
                .any(|line| line.text.contains("freebind"))
        );
        let lb = host.enter(|| Balancer::start(&site.config(top, "freebind = true")));
        (keepalived(&host, &lb, priority), lb, host)
    });
    let holders = || [&active.2, &standby.2].map(|host| host.ip("address").contains("10.9.9.9/"));
    eventually("the first holds the address", || holders() == [true, false]);
    let expected = active.1.which(&[], Site::sources());
    assert_eq!(site.placement(), expected);
    upgrade(&active.1);
    upgrade(&standby.1);
    assert_eq!(site.placement(), expected);
    assert_eq!(
        [&active.1, &standby.1].map(accepted),
        [2 * u64::from(CLIENTS), 0]
    );

    active.1.signal(Signal::TERM);
    eventually("the address moves", || holders() == [false, true]);
    assert_eq!(site.placement(), expected);
    assert_eq!(accepted(&standby.1), u64::from(CLIENTS));
    assert!(active.1.is_running());
}
