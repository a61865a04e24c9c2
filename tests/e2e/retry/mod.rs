//! Upstreams that fail a client after accepting it.

mod ejection;
mod innocent;
mod memory;
mod repeated;
mod saved;
mod timeouts;

use std::net::TcpStream;

use crate::support::program::is_alive;
use crate::support::*;

/// What happens to the balancer while a client waits for its first byte.
#[derive(Clone, Copy, Debug)]
enum Change {
    None,
    Reload,
    Upgrade,
}

/// A pool of two, where the test plays both. Every client goes to `first`, and then to `second`.
struct Pair {
    lb: Balancer,
    first: Backend,
    second: Backend,
    config: String,
    change: Change,
}

/// Runs `scenario` once for each kind of [`Change`], which it brings about with [`Pair::change`].
fn with_each_change(pool: &str, scenario: impl Fn(&Pair) + Sync) {
    with_listener("", pool, scenario);
}

fn with_listener(listener: &str, pool: &str, scenario: impl Fn(&Pair) + Sync) {
    std::thread::scope(|scope| {
        for change in [Change::None, Change::Reload, Change::Upgrade] {
            let thread = std::thread::Builder::new().name(format!("{change:?}: {pool}"));
            let scenario = &scenario;
            let run = move || scenario(&Pair::new(listener, pool, change));
            thread.spawn_scoped(scope, run).unwrap();
        }
    });
}

impl Pair {
    fn new(listener: &str, pool: &str, change: Change) -> Self {
        let [first, second] = ["first", "second"].map(|name| Backend::manual().called(name));
        let checks = if pool.contains("health") {
            ""
        } else {
            UNCHECKED
        };
        let config = format!(
            "workers = 1\nlog.connections = true\n\
             [[listener]]\naddress = '127.0.0.1:0'\npool = 'web'\n{listener}\n\
             [pool.web]\nupstreams = [{}, {}]\n{checks}\n{pool}\n",
            first.upstream(""),
            second.upstream("backup = true"),
        );
        Self {
            lb: Balancer::start(&config),
            first,
            second,
            config,
            change,
        }
    }

    fn change(&self) {
        match self.change {
            Change::None => {}
            Change::Reload => {
                _ = self
                    .lb
                    .reload(&format!("{}idle_timeout = '2h'", self.config))
            }
            Change::Upgrade => upgrade(&self.lb),
        }
    }

    /// A client, and `first`'s end of its connection, which has read `bytes` from it.
    #[track_caller]
    fn open(&self, bytes: &[u8]) -> (TcpStream, TcpStream) {
        let client = connect(self.lb.address());
        client.send(bytes);
        let server = self.first.accept();
        server.expect_bytes(bytes);
        (client, server)
    }

    /// Asserts that `second` is sent `bytes`, and that it then has the client.
    #[track_caller]
    fn second_serves(&self, client: &TcpStream, bytes: &[u8]) -> TcpStream {
        let server = self.second.accept();
        server.expect_bytes(bytes);
        converse(client, &server);
        server
    }

    #[track_caller]
    fn expect_counts(&self, saved: u64, lost: u64) {
        expect_counts(&self.lb, saved, lost);
    }

    #[track_caller]
    fn expect_closed(&self, upstream: &str, reason: &str) {
        let line = self.lb.wait_log("connection closed");
        assert_eq!(
            [line.field("upstream"), line.field("reason")],
            [upstream, reason]
        );
    }
}

#[track_caller]
fn upgrade(lb: &Balancer) {
    let old = lb.pid();
    lb.run(["upgrade"]).success();
    lb.wait_log("upgrade finished");
    eventually("the old process is gone", || !is_alive(old));
}

/// Asserts that the two are connected, with no stray byte either way.
#[track_caller]
fn converse(client: &TcpStream, server: &TcpStream) {
    server.send("reply");
    client.expect_bytes("reply");
    client.send("more");
    server.expect_bytes("more");
}

#[track_caller]
fn expect_counts(lb: &Balancer, saved: u64, lost: u64) {
    let counts = || ["clients_saved", "clients_lost"].map(|n| lb.status()["pools"][0][n].as_u64());
    let wanted = [Some(saved), Some(lost)];
    poll(PATIENCE, || (counts() == wanted).then_some(()));
    assert_eq!(counts(), wanted, "saved and lost");
}

fn hello() -> Vec<u8> {
    rustls_hello("a.test", &["h2"])
}

/// The ways in which a server that has read all that it was sent can end.
const ENDINGS: [fn(TcpStream); 2] = [drop, |stream| stream.reset()];
const REQUEST: &[u8] = b"POST /pay HTTP/1.1\r\n\r\n";
