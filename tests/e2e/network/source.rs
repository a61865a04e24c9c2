//! Where connections to upstreams come from.

use std::io::{Read, Write};

use super::unix::connect_unix;
use super::*;

/// Says the address that it sees, then echoes.
fn mirror(port: Port) -> Backend {
    Backend::script_on(port, |mut stream| {
        stream.write_all(format!("{}\n", stream.peer_addr()?.ip()).as_bytes())?;
        echo(stream)
    })
}

#[test]
fn clients_and_checks_come_from_source() {
    let backend = mirror(Port::reserve()).called("a");
    let from = |ip| {
        format!(
            "source = '{ip}'\nhealth = {{ check = 'expect', expect = '{ip}', timeout = '20s' }}"
        )
    };
    let lb = Balancer::start(&one_pool(&from("127.0.9.1"), &[&backend]));
    assert_eq!(verdict(&lb, "a"), "up");
    assert_eq!(who(client(1), lb.address()), "127.0.9.1");
    lb.reload(&one_pool(&from("127.0.9.2"), &[&backend]));
    assert_eq!(who(client(1), lb.address()), "127.0.9.2");
}

#[test]
fn transparent_without_the_capability_says_so() {
    let backend = Backend::named("a");
    let unprivileged = |settings| {
        let launch = Balancer::with(&one_pool(settings, &[&backend]));
        match rustix::process::geteuid().is_root() {
            true => launch.wrapper(["setpriv", "--bounding-set=-net_admin,-net_raw"]),
            false => launch,
        }
    };
    let refused = unprivileged("transparent = true").spawn();
    assert_eq!(refused.wait_exit(), Some(1));
    assert!(
        refused
            .lines()
            .iter()
            .any(|line| line.text.contains("CAP_NET_"))
    );

    let lb = unprivileged("").start();
    let rejected = lb.reload_rejected(&one_pool("transparent = true", &[&backend]));
    assert!(rejected.field("at").ends_with(":15"), "{}", rejected.text);
    assert!(
        rejected.field("reason").contains("CAP_NET_"),
        "{}",
        rejected.text
    );
    assert_eq!(who(client(1), lb.address()), "a");
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_upstream_of_a_family_that_the_machine_lacks_is_down() {
    let host = Namespace::new();
    host.sysctl("net.ipv6.conf.lo.disable_ipv6", "1");
    let config = pool_of("", "{ address = '[::1]:80', name = 'a' }");
    let lb = host.enter(|| Balancer::start(&config));
    assert_eq!(verdict(&lb, "a"), "network is unreachable");
}

#[test]
#[ignore = "needs root and iproute2"]
fn each_upstream_has_the_whole_port_range_and_none_is_blamed_when_it_runs_out() {
    const PORTS: usize = 10;
    let host = Namespace::new();
    let backends = host.enter(|| ["a", "b"].map(|name| (name, Backend::named(name))));
    // Clients come over Unix sockets, where they use up no ports.
    let config = |interval: &str| {
        let section = |(name, backend): &(&str, Backend)| {
            format!(
                "[[listener]]\naddress = 'unix:{name}.sock'\npool = '{name}'\n\
                 [pool.{name}]\nsource = '127.0.9.1'\nupstreams = [{}]\n\
                 health = {{ interval = '{interval}', fall = 1 }}\n",
                backend.upstream("")
            )
        };
        String::from_iter(backends.iter().map(section))
    };
    let lb = host.enter(|| Balancer::start(&config("1h")));
    assert_eq!([verdict(&lb, "a"), verdict(&lb, "b")], ["up", "up"]);
    host.sysctl(
        "net.ipv4.ip_local_port_range",
        &format!("20000 {}", 20000 + PORTS - 1),
    );

    let dial = |name: &str| {
        let mut stream = connect_unix(&lb.dir().join(format!("{name}.sock")));
        stream.read_exact(&mut [0; 2]).map(|()| stream)
    };
    let mut held = Vec::new();
    for name in ["a", "b"] {
        held.extend((0..PORTS).map(|_| dial(name).unwrap()));
        assert!((0..5).all(|_| dial(name).is_err()));
    }
    lb.wait_log("out of resources");
    lb.reload(&config("20ms"));
    assert!(poll(ms(500), || lb.logged("upstream down").pop()).is_none());
    assert_eq!(lb.upstream("a")["checks_failed"], 0);

    host.sysctl("net.ipv4.ip_local_port_range", "20000 21000");
    dial("a").unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn transparent_shows_the_upstream_the_clients_own_address() {
    let [outside, middle, inside] = [(); 3].map(|()| Namespace::new());
    for host in [&outside, &middle, &inside] {
        host.sysctl("net.ipv6.conf.default.accept_dad", "0");
    }
    middle.link("front", "10.0.1.1/24", &outside, "eth0", "10.0.1.2/24");
    middle.link("back", "10.0.2.1/24", &inside, "eth0", "10.0.2.2/24");
    middle.ip("address add fd00:1::1/64 dev front");
    middle.ip("address add fd00:2::1/64 dev back");
    outside.ip("address add fd00:1::2/64 dev eth0");
    inside.ip("address add fd00:2::2/64 dev eth0");

    let families = [
        ("-4", ["10.0.1.1", "10.0.1.2", "10.0.2.1", "10.0.2.2"]),
        ("-6", ["fd00:1::1", "fd00:1::2", "fd00:2::1", "fd00:2::2"]),
    ];
    for (family, addresses) in families {
        let [front, client, gateway, upstream] =
            addresses.map(|ip| ip.parse::<std::net::IpAddr>().unwrap());
        // The rules of docs/recipes.md.
        inside.ip(&format!("{family} route add default via {gateway}"));
        middle.ip(&format!(
            "{family} rule add iif back ipproto tcp lookup 100"
        ));
        middle.ip(&format!(
            "{family} route add local default dev lo table 100"
        ));

        let backend = inside
            .enter(|| mirror(Port::reserve_on(upstream)))
            .called("a");
        let settings = format!(
            "transparent = true\nhealth = {{ check = 'expect', expect = '{gateway}', timeout = '10s' }}"
        );
        let listen = SocketAddr::new(front, 0).to_string();
        let config = one_pool(&settings, &[&backend]).replace("127.0.0.1:0", &listen);
        let lb = middle.enter(|| Balancer::start(&config));
        assert_eq!(verdict(&lb, "a"), "up");
        let stream = outside.enter(|| connect_from(client, lb.address()));
        assert_eq!(stream.line(), client.to_string());
        stream.ping();
    }
}
