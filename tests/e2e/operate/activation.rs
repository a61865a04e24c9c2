//! Passed sockets that do not fit the file. Each test has a network namespace, so ports are fixed.

use std::net::{TcpStream, UdpSocket};

use crate::support::*;

const UNUSED: &str = "passed socket unused";
const LACKS_FAMILY: &str = "passed socket lacks an address family";

fn listening_on(address: &str) -> String {
    let listener = format!("[[listener]]\naddress = '{address}'\npool = 'web'");
    format!("{listener}\n[pool.web]\n{UNCHECKED}\nupstreams = ['127.0.0.1:9']\n")
}

/// Starts a balancer with the sockets that `options` describe, one of which is on port 443.
fn activate(options: &[&str], config: &str) -> Balancer {
    let launch = Balancer::with(config).wrapper(["systemd-socket-activate"]);
    let lb = launch.wrapper(options).spawn();
    eventually("a client has started it", || {
        let _ = UdpSocket::bind("127.0.0.1:0").map(|udp| udp.send_to(b"?", "127.0.0.1:443"));
        let _ = ["127.0.0.1:443", "[::1]:443"].map(TcpStream::connect);
        !lb.proc_file("comm").starts_with("systemd")
    });
    lb
}

#[test]
#[ignore = "needs root, and systemd-socket-activate"]
fn a_socket_without_a_listener_is_warned_of_once_at_the_start_or_by_a_reload() {
    Namespace::new().enter(|| {
        let sockets = ["-l", "127.0.0.1:443", "-l", "127.0.0.1:444"];
        let lb = activate(&sockets, &listening_on("127.0.0.1:443"));
        assert_eq!(lb.wait_log(UNUSED).field("address"), "127.0.0.1:444");
        lb.wait_log("ready");
        lb.run(["reload"]).success();
        lb.reload(&listening_on("127.0.0.1:444"));
        assert_eq!(lb.wait_log(UNUSED).field("address"), "127.0.0.1:443");
        let reason = lb.reload_rejected(&listening_on(":443")).field("reason");
        assert!(reason.contains("manager passed 127.0.0.1:443"), "{reason}");
        lb.signal(Signal::TERM);
        lb.wait_exit();
        assert_eq!(lb.logged(UNUSED).len(), 2);
    });
}

#[test]
#[ignore = "needs root, and systemd-socket-activate"]
fn a_datagram_socket_is_warned_of() {
    Namespace::new().enter(|| {
        let sockets = ["--datagram", "-l", "127.0.0.1:443"];
        let lb = activate(&sockets, &listening_on("127.0.0.1:443"));
        assert!(lb.wait_log(UNUSED).field("reason").contains("ListenStream"));
    });
}

#[test]
#[ignore = "needs root, and systemd-socket-activate"]
fn a_listener_on_every_address_warns_if_its_socket_has_one_family() {
    for (socket, v6_only, listener, lost) in [
        ("0.0.0.0:443", "0", ":443", Some("IPv6")),
        ("443", "1", ":443", Some("IPv4")),
        ("443", "0", ":443", None),
        ("0.0.0.0:443", "0", "0.0.0.0:443", None),
    ] {
        let namespace = Namespace::new();
        namespace.sysctl("net.ipv6.bindv6only", v6_only);
        let lb = namespace.enter(|| activate(&["-l", socket], &listening_on(listener)));
        lb.wait_log("ready");
        let reason = lb.logged(LACKS_FAMILY).pop().map(|l| l.field("reason"));
        assert_eq!(reason.as_ref().map(|reason| &reason[..4]), lost, "{socket}");
        assert!(lb.logged(UNUSED).is_empty());
    }
}
