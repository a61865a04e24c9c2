//! Listeners with a list of addresses, or a range of ports.

use std::os::unix::net::UnixStream;

use super::*;

/// `address` is as in the file, with its quotes or brackets.
fn listener(address: &str, pool: &str, more: &str) -> String {
    format!("[[listener]]\naddress = {address}\npool = '{pool}'\n{more}\n")
}

fn on(address: String, more: &str, backend: &Backend) -> String {
    listener(&format!("'{address}'"), "web", more) + &pool("web", backend)
}

fn addresses(lb: &Balancer, message: &str) -> Vec<String> {
    let lines = lb.logged(message).into_iter();
    lines.map(|line| line.field("address")).collect()
}

fn served(to: SocketAddr, name: &str) -> TcpStream {
    let stream = connect(to);
    assert_eq!(stream.line(), name);
    stream
}

#[test]
fn a_list_is_one_listener_with_one_limit() {
    let backend = Backend::named("a");
    let list = "['127.0.0.1:0', '127.0.0.2:0', 'unix:lb.sock']";
    let lb =
        Balancer::start(&(listener(list, "web", "max_connections = 2") + &pool("web", &backend)));
    let [first, second] = lb.listeners().try_into().unwrap();
    let path = lb.dir().join("lb.sock");
    let (_tcp, unix) = (served(first, "a"), UnixStream::connect(&path).unwrap());
    eventually("both are served", || backend.open() == 2);
    let third = connect(second);
    assert!(third.is_quiet_for(ms(100)));
    drop(unix);
    assert_eq!(third.line(), "a");
    let listeners = &lb.status()["listeners"];
    assert_eq!(listeners.as_array().unwrap().len(), 1);
    assert_eq!(
        listeners[0]["address"],
        format!("{first}, {second}, unix:{}", path.display())
    );
    assert_eq!(listeners[0]["connections_total"], 3);
}

#[test]
fn a_thousand_ports_are_one_line_and_pass_through_an_upgrade() {
    let (ports, backend) = (PortRange::find(1000), Backend::named("a"));
    let lb = Balancer::start(&format!(
        "workers = 4\n{}",
        on(ports.span(0, 999), "", &backend)
    ));
    assert_eq!(addresses(&lb, "listening"), [ports.span(0, 999)]);
    assert!(lb.sockets() < 1100, "the workers share each port's socket");
    let open = [0, 500, 999].map(|index| served(ports.at(index), "a"));
    lb.run(["upgrade"]).success();
    lb.wait_log("upgrade finished");
    open.iter().for_each(Peer::ping);
    (0..1000)
        .step_by(37)
        .for_each(|index| drop(served(ports.at(index), "a")));
    let listeners = &lb.status()["listeners"];
    assert_eq!(listeners.as_array().unwrap().len(), 1);
    assert_eq!(listeners[0]["address"], ports.span(0, 999));
    assert_eq!(listeners[0]["connections_total"], 3 + 28);
    assert!(lb.logged("listener closed").is_empty());
}

#[test]
fn a_range_that_grows_or_shrinks_keeps_its_clients_and_counts() {
    let (ports, backend) = (PortRange::find(40), Backend::named("a"));
    let file = |first, last| {
        on(
            ports.span(first, last),
            "max_connections_per_client = 1",
            &backend,
        )
    };
    let lb = Balancer::start(&file(0, 9));
    let open = served(ports.at(0), "a");

    let changes = lb.reload(&file(5, 39)).field("changes");
    let (before, after) = (ports.span(0, 9), ports.span(5, 39));
    assert_eq!(
        changes,
        format!("listener {after}: address {before} -> {after}")
    );
    assert_eq!(addresses(&lb, "listening"), [before, ports.span(10, 39)]);
    assert_eq!(addresses(&lb, "listener closed"), [ports.span(0, 4)]);
    open.ping();
    let listed = lb.run([
        "connections",
        "--json",
        "--listener",
        &ports.at(20).to_string(),
    ]);
    assert_eq!(listed.json()["connections"][0]["listener"], after);
    assert!(TcpStream::connect(ports.at(4)).is_err());
    connect(ports.at(39)).expect_closed();
    assert_eq!(who(client(1), ports.at(5)), "a");
    assert_eq!(who(client(2), ports.at(39)), "a");
    assert_eq!(lb.status()["listeners"][0]["connections_total"], 4);
}

#[test]
fn a_port_that_moves_to_another_listener_follows_its_rules() {
    let (ports, a, b) = (PortRange::find(4), Backend::named("a"), Backend::named("b"));
    let span = |first, last| format!("'{}'", ports.span(first, last));
    let pools = pool("a", &a) + &pool("b", &b);
    let whole = listener(&span(0, 3), "a", "") + &pools;
    let lb = Balancer::start(&whole);
    let reached = || [0, 1, 2, 3].map(|index| who(client(1), ports.at(index)));
    lb.reload(&(listener(&span(2, 3), "b", "") + &listener(&span(0, 1), "a", "") + &pools));
    assert_eq!(reached(), ["a", "a", "b", "b"]);
    lb.reload(&whole);
    assert_eq!(reached(), ["a"; 4]);
    assert!(lb.logged("listener closed").is_empty());
}

#[test]
fn a_taken_port_rejects_the_whole_range() {
    let (ports, backend) = (PortRange::find(10), Backend::named("a"));
    let _stranger = Backend::named_on(Port::exactly(ports.at(8)), "stranger");
    let lb = Balancer::start(&on(ports.span(0, 4), "", &backend));
    let reason = lb
        .reload_rejected(&on(ports.span(0, 9), "", &backend))
        .field("reason");
    assert!(
        reason.starts_with(&format!("cannot listen on {}: address", ports.at(8))),
        "{reason}"
    );
    served(ports.at(4), "a");
    assert!(TcpStream::connect(ports.at(5)).is_err());
}

#[test]
fn a_range_takes_its_files_from_connections_and_may_not_take_all() {
    let (ports, backend) = (PortRange::find(1000), Backend::named("a"));
    let file = |last| format!("workers = 2\n{}", on(ports.span(0, last), "", &backend));
    let start = |last| Balancer::with(&file(last)).file_limit(1024, 1024).spawn();
    let most = |lb: &Balancer| {
        lb.wait_log("ready")
            .field("max_connections")
            .parse::<usize>()
            .unwrap()
    };
    let alone = most(&start(0));
    let lb = start(399);
    assert_eq!(most(&lb), alone - 200);
    let reason = lb.reload_rejected(&file(999)).field("reason");
    for part in [
        "need 1000 sockets",
        "limit of 1024 open files",
        "LimitNOFILE",
    ] {
        assert!(reason.contains(part), "{reason}");
    }
    served(ports.at(399), "a");
    assert_eq!(start(999).wait_exit(), Some(1));
}

#[test]
#[ignore = "needs systemd-socket-activate"]
fn passed_sockets_serve_a_range_through_a_reload_and_an_upgrade() {
    let (ports, backend) = (PortRange::find(300), Backend::named("a"));
    let passed = (0..200).flat_map(|index| ["-l".into(), ports.at(index).to_string()]);
    let launch = Balancer::with(&on(ports.span(100, 299), "", &backend));
    let lb = launch
        .wrapper(["systemd-socket-activate"])
        .wrapper(passed)
        .spawn();
    let first = eventually_some("it listens", || TcpStream::connect(ports.at(199)).ok());
    assert_eq!(first.line(), "a");
    assert_eq!(
        lb.wait_log("passed socket unused").field("address"),
        ports.span(0, 99)
    );
    lb.wait_log("ready");
    let waiting = connect(ports.at(0));
    lb.reload(&on(ports.span(0, 299), "", &backend));
    assert_eq!(waiting.line(), "a");
    lb.run(["upgrade"]).success();
    lb.wait_log("upgrade finished");
    first.ping();
    for index in [0, 199, 200, 299] {
        served(ports.at(index), "a");
    }
    assert_eq!(lb.logged("passed socket unused").len(), 1);
}

#[test]
fn a_waiting_client_never_gets_the_pool_of_another_port_when_its_range_is_split() {
    for upgrades in [false, true] {
        let (ports, [one, two]) = (PortRange::find(2), ["one", "two"].map(Backend::named));
        let at = |index| format!("'{}'", ports.at(index));
        let pools = format!(
            "{}{}balance = 'sni'\n",
            pool("one", &one),
            pool("two", &two)
        );
        let lb =
            Balancer::start(&(listener(&format!("'{}'", ports.span(0, 1)), "two", "") + &pools));
        let waiting = connect(ports.at(1));
        eventually("it is accepted", || {
            lb.status()["listeners"][0]["connections_total"] == 1
        });
        let split = listener(&at(0), "one", "") + &listener(&at(1), "two", "") + &pools;
        let _writer = upgrades.then(|| crate::changes::write_unnoticed(&lb, &split));
        if upgrades {
            lb.signal(Signal::USR2);
            lb.wait_log("took over");
        } else {
            lb.reload(&split);
        }
        waiting.send(Hello::named("a.test").bytes());
        assert_eq!(waiting.line(), "two");
    }
}
