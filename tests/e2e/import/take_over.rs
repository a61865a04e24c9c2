//! HAProxy sets `SO_REUSEPORT`, so the kernel would let ringlb share its port as the same user.

use socket2::{Domain, Socket, Type};

use super::lab::*;
use super::*;

fn listening_on(address: &str, backend: &Backend) -> String {
    format!(
        "[[listener]]\naddress = '{address}'\npool = 'web'\n[pool.web]\nupstreams = ['{backend}']\n"
    )
}

#[track_caller]
fn assert_does_not_start(config: &str) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lb.toml"), config).unwrap();
    let error = ringlb(["run"])
        .cwd(&folder)
        .limit(PATIENCE)
        .run()
        .failure(1);
    assert!(error.contains("in use"), "{error}");
}

#[test]
fn a_port_that_another_program_offers_to_share_is_refused() {
    let (port, backend) = (Port::reserve(), Backend::named("a"));
    let other = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    other.set_reuse_address(true).unwrap();
    other.set_reuse_port(true).unwrap();
    other.bind(&port.address().into()).unwrap();
    other.listen(1).unwrap();

    let running = Balancer::start(&listening_on("127.0.0.1:0", &backend));
    for host in ["127.0.0.1", "0.0.0.0", "*"] {
        let config = listening_on(&format!("{host}:{}", port.number()), &backend);
        assert_does_not_start(&config);
        assert!(
            running
                .reload_rejected(&config)
                .field("reason")
                .contains("in use")
        );
    }
}

#[test]
#[ignore = "needs haproxy"]
fn ringlb_takes_the_port_once_haproxy_has_let_go() {
    let lab = Lab::new(1);
    lab.write("source", "listen web\n bind 127.0.0.1:@0\n server a @a\n");
    let (haproxy, imported) = (lab.start(Original::HAProxy), lab.imported());
    let open = lab.open(0, "127.0.0.1", b"").unwrap();
    assert_eq!(open.line(), "a");
    assert_does_not_start(&imported);

    // The soft stop, as in docs/migrating.md.
    haproxy.signal(Signal::USR1);
    eventually("HAProxy has closed the port", || {
        lab.ask(0, "127.0.0.1", b"") == REFUSED
    });
    let _balancer = Balancer::start(&imported);
    lab.expect(0, "127.0.0.1", b"", "a");
    open.ping();
}
