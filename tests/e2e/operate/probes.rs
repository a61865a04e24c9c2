//! What a balancer in front, or a container's runtime, does to this one.

use std::time::Instant;

use super::web::get;
use super::{NO_CHECKS, with_http};
use crate::support::*;

const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

#[test]
fn the_admin_port_skips_a_proxy_header() {
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&Backend::named("a")]));
    let local_with_padding = [V2, b"\x20\0\0\x07\x04\0\x04\0\0\0\0"].concat();
    let proxied = [V2, b"\x21\x11\0\x0c\x7f\0\0\x01\x7f\0\0\x01\0\x01\0\x02"].concat();
    let v1 = b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n".to_vec();
    for header in [local_with_padding, proxied, v1] {
        let whole = [&header[..], b"GET /readyz HTTP/1.1\r\nHost: x\r\n\r\n"].concat();
        for split in [1, header.len() - 1, header.len(), header.len() + 3] {
            let stream = connect(lb.admin_address());
            stream.send(&whole[..split]);
            assert!(stream.is_quiet_for(ms(10)));
            stream.send(&whole[split..]);
            stream.expect_bytes("HTTP/1.1 200");
        }
    }
    let stream = connect(lb.admin_address());
    stream.send("PROXY nonsense\r\nGET /readyz HTTP/1.1\r\n\r\n");
    stream.expect_bytes("HTTP/1.1 400");
}

/// Taking them a roomful at a time would outlast the 5 s that each has for its request.
#[test]
fn a_crowd_without_requests_does_not_keep_readyz_waiting() {
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&Backend::named("a")]));
    let crowd: Vec<_> = (0..2000).map(|_| connect(lb.admin_address())).collect();
    for (stream, opening) in crowd
        .iter()
        .zip([&b""[..], b"GET / HT", &V2[..4]].repeat(700))
    {
        // It may have had to give way already.
        let _ = std::io::Write::write_all(&mut &*stream, opening);
    }
    let asked = Instant::now();
    assert_eq!(get(&lb, "/readyz").code, 200);
    assert!(asked.elapsed() < ms(5000), "{:?}", asked.elapsed());
}

#[test]
fn a_crowd_with_requests_is_all_answered() {
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&Backend::named("a")]));
    let address = lb.admin_address();
    lb.signal(Signal::STOP);
    // A thread that still ran would accept some before they have asked.
    eventually("every thread has stopped", || {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", lb.pid())).unwrap();
        threads.all(|thread| {
            let status = std::fs::read_to_string(thread.unwrap().path().join("status"));
            status.is_ok_and(|status| status.contains("State:\tT"))
        })
    });
    let crowd = [(); 100].map(|()| connect(address));
    let ask = |stream: &std::net::TcpStream| stream.send("GET /main.js HTTP/1.0\r\n\r\n");
    crowd.iter().for_each(ask);
    assert!(crowd[0].is_quiet_for(ms(300)));
    lb.signal(Signal::CONT);
    crowd.iter().for_each(|s| s.expect_bytes("HTTP/1.0 200"));
}

#[test]
fn an_empty_probe_of_a_listener_with_only_routes_is_no_warning() {
    let routes = "routes = [{ sni = 'a.test', pool = 'web' }]\naccept_proxy_from = ['127.0.0.1']";
    let config = one_pool(NO_CHECKS, &[&Backend::named("a")]);
    let lb = Balancer::start(&config.replacen("pool = \"web\"", routes, 1));
    drop(connect_from(client(1), lb.address()));
    connect(lb.address()).send([V2, b"\x20\0\0\0"].concat());
    let refused = || lb.status()["listeners"][0]["refused"].clone();
    eventually("both are counted", || refused()["client-left"] == 2);
    assert_eq!(refused()["no-route"], 0);
    assert!(lb.logged("clients refused").is_empty());
}

#[test]
#[ignore = "needs root"]
fn on_a_read_only_root_it_warns_serves_and_upgrades() {
    let a = Backend::named("a");
    let script = "mount -t tmpfs -o ro none /run && mount --bind /tmp /tmp && \
                  mount -o remount,bind,ro /tmp && exec \"$@\"";
    let config = with_http(NO_CHECKS, &[&a]);
    let wrapper = ["unshare", "--mount", "sh", "-c", script, "sh"];
    let lb = Balancer::with(&config).wrapper(wrapper).spawn();
    assert!(
        lb.wait_log("no control socket")
            .text
            .contains("admin.socket")
    );
    lb.wait_log("ready");
    let open = connect(lb.address());
    assert_eq!(open.line(), "a");
    let upgrade = || {
        let old = lb.pid();
        lb.signal(Signal::USR2);
        crate::upgrade::wait_replaced(&lb, old);
        open.ping();
    };
    upgrade();
    assert_eq!(get(&lb, "/readyz").code, 200);

    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let socket = folder.path().join("control");
    lb.reload(&format!("{config}socket = {socket:?}\n"));
    upgrade();
    assert_eq!(lb.status()["pid"], lb.pid());
}
