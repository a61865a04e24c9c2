//! Live upgrades from the previous release to this build, and back.

use super::*;
use crate::balancer::{client_of, hold, pool_of, reached, wait_health};
use crate::network::name_server::NameServer;

fn previous_release() -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/previous-release/debug/ringlb");
    assert!(path.exists(), "run .ci/build-previous-release first");
    path
}

/// Installs `binary` and upgrades to it. Says how many connections moved.
#[track_caller]
fn upgrade_to(lb: &Balancer, binary: &Path) -> usize {
    fs::remove_file(installed_path(lb.dir())).unwrap();
    std::os::unix::fs::symlink(binary, installed_path(lb.dir())).unwrap();
    let moved = upgrade(lb);
    let running = fs::read_link(format!("/proc/{}/exe", lb.pid())).unwrap();
    assert_eq!(running, binary.canonicalize().unwrap());
    moved
}

/// Starts the previous release. Also gives the binaries to go through: this build, the previous
/// release, and this build again.
fn start_previous(config: &str) -> (Balancer, [PathBuf; 3]) {
    let launch = Balancer::with(config);
    let path = installed_path(launch.dir());
    std::os::unix::fs::symlink(previous_release(), &path).unwrap();
    let binaries = [binary(), previous_release(), binary()];
    (launch.binary(path).start(), binaries)
}

#[test]
#[ignore = "needs .ci/build-previous-release"]
fn connections_a_drain_and_a_down_upstream_carry_over() {
    let [a, down, drained] = ["a", "down", "drained"].map(Backend::named);
    // A process that has lost the past would let its first check bring `down` up.
    let settings = "health = { interval = '50ms', timeout = '10s', rise = 1000000 }";
    let (lb, binaries) = start_previous(&one_pool(settings, &[&a, &down, &drained]));
    let held = ["a", "down", "drained"].map(|name| hold(&lb, client_of(&lb, &[name])).0);
    lb.run(["drain", "drained"]).success();
    down.stop();
    wait_health(&lb, "down", "down");
    down.start();
    let pool = || lb.status()["pools"][0].clone();
    let fingerprint = pool()["fingerprint"].clone();

    for binary in &binaries {
        eventually("only the held connections are open", || {
            pool()["connections_open"] == 3
        });
        let total = lb.upstream("a")["connections_total"].clone();
        assert_eq!(upgrade_to(&lb, binary), held.len());
        held.iter().for_each(Peer::ping);
        assert_eq!(lb.upstream("a")["connections_total"], total);
        assert_eq!(lb.upstream("down")["health"], "down");
        assert_eq!(lb.upstream("down")["reason"], "connection refused");
        assert_eq!(lb.upstream("drained")["drained"], true);
        for name in ["a", "down", "drained"] {
            assert_eq!(lb.upstream(name)["connections_open"], 1, "{name}");
        }
        assert_eq!(pool()["fingerprint"], fingerprint);
        assert!(reached(&lb).iter().all(|name| name == "a"));
    }
    lb.run(["enable", "drained"]).success();
    assert!(reached(&lb).iter().any(|name| name == "drained"));
}

#[test]
#[ignore = "needs .ci/build-previous-release"]
fn connections_in_every_state_and_a_queued_client_carry_over() {
    let backend = Backend::manual();
    let settings = format!("{UNCHECKED}\nqueue_timeout = '1m'");
    let (lb, binaries) = start_previous(&pool_of(&settings, &[(&backend, "max_connections = 3")]));
    let (client, server) = open_pair(&lb, &backend);
    let mut stalled = Stalled::new(server, client, 1);
    let half_closed = open_pair(&lb, &backend);
    half_closed.0.finish();
    assert_eq!(half_closed.1.rest(), b"");
    let unanswered = (connect(lb.address()), backend.accept());
    let queued = connect(lb.address());
    queued.send("early");

    for binary in &binaries {
        eventually("one is queued", || lb.status()["pools"][0]["queued"] == 1);
        assert_eq!(upgrade_to(&lb, binary), 4);
        stalled.catch_up();
        stalled.fill();
        half_closed.1.send("more");
        half_closed.0.expect_bytes("more");
        unanswered.0.send("request");
        unanswered.1.expect_bytes("request");
    }
    exchange(&unanswered);
    assert_eq!(backend.accepted(), 3);
    stalled.finish();
    backend.accept().expect_bytes("early");
}

#[test]
#[ignore = "needs .ci/build-previous-release"]
fn names_keep_their_addresses_while_dns_fails() {
    let (dns, [a, b]) = (NameServer::start(), ["a", "b"].map(Backend::named));
    let [port_a, port_b] = [&a, &b].map(|backend| backend.address().port());
    dns.set("app.test", &["127.0.0.1"]);
    let upstreams = format!("['app.test:{port_a}', {{ discover = 'app.test:{port_b}' }}]");
    let pool = one_pool("", &[]).replace("[]", &upstreams);
    let (lb, binaries) = start_previous(&format!("dns.servers = ['{}']\n{pool}", dns.address()));
    let before = eventually_some("both serve", || {
        Some(reached(&lb)).filter(|names| names.iter().any(|name| *name != names[0]))
    });
    dns.fail_names(&["app.test"]);
    for binary in &binaries {
        upgrade_to(&lb, binary);
        assert_eq!(reached(&lb), before);
    }
}
