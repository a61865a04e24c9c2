//! Upstreams written `host:*`.

use super::*;

/// Listens on the first four ports.
fn file(ports: &PortRange, listener: &str, pool: &str) -> String {
    let address = ports.span(0, 3);
    format!("[[listener]]\naddress = '{address}'\npool = 'web'\n{listener}\n[pool.web]\n{pool}\n")
}

fn server(ports: &PortRange, index: u16, name: &str) -> Backend {
    Backend::named_on(Port::exactly(ports.at(index)), name)
}

#[test]
fn a_client_reaches_the_port_that_it_connected_to_and_fails_over_on_it() {
    let front = PortRange::find(4);
    let (a, b) = (front.elsewhere(), front.elsewhere());
    let _servers = [
        server(&a, 0, "a0"),
        server(&a, 1, "a1"),
        server(&b, 2, "b2"),
    ];
    let upstreams = format!("upstreams = ['{}:*', '{}:*']", a.ip, b.ip);
    let pool = format!("{NO_CHECKS}\nbalance = 'first'\n{upstreams}");
    let lb = Balancer::start(&file(&front, "", &pool));
    let reached = || [0, 1, 2].map(|index| who(client(1), front.at(index)));
    assert_eq!(reached(), ["a0", "a1", "b2"]);

    let (open, name) = (connect(front.at(1)), format!("{}:*", a.ip));
    assert_eq!(open.line(), "a1");
    lb.run(["upgrade"]).success();
    open.ping();
    assert_eq!(reached(), ["a0", "a1", "b2"]);
    assert_eq!(lb.upstream(&name)["addresses"][0], name);
    let listed = lb
        .run(["connections", "--json", "--upstream", &name])
        .json();
    assert!(!listed["connections"].as_array().unwrap().is_empty());
}

#[test]
fn only_checks_eject_it_and_they_bring_it_back() {
    let front = PortRange::find(5);
    let back = front.elsewhere();
    let (_served, checked) = (server(&back, 0, "a"), server(&back, 4, "checked"));
    let _hangs_up = Backend::script_on(Port::exactly(back.at(2)), |_| Ok(()));
    let health = format!(
        "health = {{ port = {}, interval = '30ms', fall = 1 }}",
        back.at(4).port()
    );
    let pool = format!(
        "{health}\nupstreams = [{{ name = 'a', address = '{}:*' }}]",
        back.ip
    );
    let lb = Balancer::start(&file(&front, "", &pool));
    for n in 0..4 {
        connect_from(client(n), front.at(1)).expect_closed();
        connect_from(client(n), front.at(2)).expect_closed();
    }
    lb.wait_log("connect failed");
    let passed = lb.checks_passed("a");
    eventually("two more checks pass", || {
        lb.checks_passed("a") > passed + 1
    });
    assert!(lb.logged("upstream down").is_empty());

    checked.stop();
    lb.wait_log("upstream down");
    lb.run(["upgrade"]).success();
    lb.skip_log();
    checked.start();
    lb.wait_log("upstream up");
    assert_eq!(who(client(1), front.at(0)), "a");
}

#[test]
fn a_trusted_header_names_the_port_and_a_host_name_works() {
    let (front, backend) = (PortRange::find(4), Backend::named("a"));
    let pool = format!("{NO_CHECKS}\nupstreams = ['localhost:*']");
    let lb = Balancer::start(&file(&front, "accept_proxy_from = '127.0.0.0/8'", &pool));
    let header = format!(
        "PROXY TCP4 192.0.2.1 192.0.2.2 1 {}\r\n",
        backend.address().port()
    );
    assert_eq!(opened_with(front.at(0), header).line(), "a");
    assert_eq!(members(&lb), ["localhost:*"]);
}
