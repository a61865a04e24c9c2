//! The running balancer: relaying, placing, failing over, reloading and stopping.

mod admission;
mod bulk;
mod bursts;
mod cancel;
mod failover;
mod health;
mod hello;
mod limits;
mod listeners;
mod logs;
mod moving;
mod peers;
mod placing;
mod programs;
mod relay;
mod reload;
mod resources;
mod shutdown;
mod timeouts;

use std::net::{IpAddr, TcpStream};

use crate::support::*;

const CHECKED_OFTEN: &str = "health.interval = '50ms'";
/// After the first check, only a client's failed connect leads to another.
const CHECKED_ONCE: &str = "health.interval = '1h'";

/// How many clients a test of placement looks at.
pub const CLIENTS: usize = 60;

fn three() -> [Backend; 3] {
    ["a", "b", "c"].map(Backend::named)
}

/// Like [`one_pool`], with settings for each upstream.
pub fn pool_of(settings: &str, upstreams: &[(&Backend, &str)]) -> String {
    let entries: Vec<_> = upstreams
        .iter()
        .map(|(backend, own)| backend.upstream(own))
        .collect();
    one_pool(settings, &[]).replace(
        "upstreams = []",
        &format!("upstreams = [{}]", entries.join(", ")),
    )
}

/// Adds settings to the first listener of `config`.
pub fn on_listener(settings: &str, config: &str) -> String {
    config.replacen("[[listener]]", &format!("[[listener]]\n{settings}"), 1)
}

/// Where each client's connection really goes.
#[track_caller]
pub fn reached(lb: &Balancer) -> Vec<String> {
    let address = lb.address();
    (0..CLIENTS).map(|n| who(client(n), address)).collect()
}

/// Where `which FLAGS` says that each client goes.
#[track_caller]
pub fn predicted(lb: &Balancer, flags: &[&str]) -> Vec<String> {
    lb.which(flags, (0..CLIENTS).map(client))
}

/// A client whose failover order starts with these upstreams.
#[track_caller]
pub fn client_of(lb: &Balancer, first: &[&str]) -> IpAddr {
    let orders = lb.which(&["--order"], (0..500).map(client));
    let fits = |order: &String| {
        order
            .split('\t')
            .take(first.len())
            .eq(first.iter().copied())
    };
    client(
        orders
            .iter()
            .position(fits)
            .expect("no client has that order"),
    )
}

/// An open connection to a named backend, and that name.
#[track_caller]
pub fn hold(lb: &Balancer, source: IpAddr) -> (TcpStream, String) {
    let stream = connect_from(source, lb.address());
    let name = stream.line();
    (stream, name)
}

pub fn count(names: &[String], name: &str) -> usize {
    names.iter().filter(|other| *other == name).count()
}

#[track_caller]
pub fn wait_health(lb: &Balancer, upstream: &str, state: &str) -> Line {
    lb.wait_log_with(&format!("upstream {state}"), &[("upstream", upstream)])
}

#[track_caller]
fn wait_refusal(lb: &Balancer, reason: &str) {
    lb.wait_log_with("clients refused", &[("reason", reason)]);
}

/// A balancer with one worker and one upstream, where the test holds both ends of each connection.
struct Relay {
    lb: Balancer,
    backend: Backend,
    /// Reserved, so that it stays closed once the balancer has left it.
    _port: Port,
}

impl Relay {
    fn new(pool_settings: &str) -> Self {
        Self::with("", pool_settings)
    }

    fn with(top_settings: &str, pool_settings: &str) -> Self {
        let (backend, port) = (Backend::manual(), Port::reserve());
        let pool = one_pool(&format!("{UNCHECKED}\n{pool_settings}"), &[&backend]);
        let config = format!("workers = 1\nlog.connections = true\n{top_settings}\n{pool}");
        Self {
            lb: Balancer::start(&config.replace("127.0.0.1:0", &port.to_string())),
            backend,
            _port: port,
        }
    }

    /// The client's end and the server's, of a connection that is being relayed.
    #[track_caller]
    fn open(&self) -> (TcpStream, TcpStream) {
        let client = connect(self.lb.address());
        let server = self.backend.accept();
        server.send("!");
        client.expect_bytes("!");
        (client, server)
    }

    /// Two connections: one as (client, server) and one as (server, client).
    fn both_ways(&self) -> impl Iterator<Item = (TcpStream, TcpStream)> {
        [false, true].into_iter().map(|swapped| {
            let (client, server) = self.open();
            if swapped {
                (server, client)
            } else {
                (client, server)
            }
        })
    }

    #[track_caller]
    fn wait_closed(&self, reason: &str) -> Line {
        let line = self.lb.wait_log("connection closed");
        assert_eq!(line.field("reason"), reason);
        line
    }
}

/// Sends `length` bytes of a seeded stream from one end, and checks them at the other.
#[track_caller]
fn transfer(from: &TcpStream, to: &TcpStream, seed: u64, length: usize) {
    std::thread::scope(|scope| {
        scope.spawn(|| Seeded::new(seed).write(from, length).unwrap());
        Seeded::new(seed).read(to, length).unwrap();
    });
}

/// Sends a seeded stream that nobody reads until the balancer takes no more. Says how much.
fn fill(from: &TcpStream, seed: u64) -> usize {
    let mut stream = Seeded::new(seed);
    from.set_write_timeout(Some(ms(100))).unwrap();
    stream.write_until_full(from).unwrap();
    from.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.offset()
}

const MIB: usize = 1 << 20;
