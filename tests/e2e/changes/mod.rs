//! Changes that meet: reloads, first checks, look-ups, queues and upgrades that overlap.

mod addresses;
mod counts;
mod memory;
mod queues;
mod rebalance;
mod server;
mod starvation;
mod warm_up;
mod warm_up_dns;

use std::fs::File;
use std::io::Write;
use std::net::TcpStream;

use serde_json::Value;

use self::server::{CHECKED, Server};
use crate::balancer::{
    CLIENTS, client_of, count, hold, on_listener, pool_of, predicted, reached, wait_health,
};
use crate::network::name_server::NameServer;
use crate::support::launch::with_json_log;
use crate::support::*;
use crate::upgrade::{upgrade, upgrade_in_background, wait_replaced};

const BACKUP: &str = "backup = true";
/// Long enough for a connection that is wrongly cut to be cut.
const GRACE: std::time::Duration = ms(400);

/// A file with the pool `web`, whose `upstreams` are written out.
fn listing(settings: &str, upstreams: &[String]) -> String {
    one_pool(settings, &[]).replace("[]", &format!("[{}]", upstreams.join(", ")))
}

/// The entry of an upstream at `address` under a name of the test's choice.
fn entry(name: &str, address: impl ToString, settings: &str) -> String {
    let address = address.to_string();
    format!("{{ name = '{name}', address = '{address}', {settings} }}")
}

/// The same file, with the pool `web` called `name`.
fn renamed(config: &str, name: &str) -> String {
    config
        .replace("\"web\"", &format!("\"{name}\""))
        .replace("[pool.web]", &format!("[pool.{name}]"))
}

fn with_dns(dns: &NameServer, config: &str) -> String {
    format!("dns.servers = ['{}']\n{config}", dns.address())
}

/// Writes the file but keeps it open, so that only an upgrade or `ringlb reload` applies it.
pub fn write_unnoticed(lb: &Balancer, config: &str) -> File {
    let mut file = File::create(lb.config_path()).unwrap();
    file.write_all(with_json_log(config).as_bytes()).unwrap();
    file
}

/// A connection from each of `number` clients, all of which must reach `name`.
#[track_caller]
fn hold_on(lb: &Balancer, name: &str, number: usize) -> Vec<TcpStream> {
    let (streams, names): (_, Vec<_>) = (0..number).map(|n| hold(lb, client(n))).unzip();
    assert_eq!(names, vec![name; number]);
    streams
}

/// The connections of those clients that reach `name`.
#[track_caller]
fn hold_those_on(lb: &Balancer, name: &str) -> Vec<TcpStream> {
    let all = (0..CLIENTS).map(|n| hold(lb, client(n)));
    let streams = Vec::from_iter(all.filter_map(|(stream, at)| (at == name).then_some(stream)));
    assert!(!streams.is_empty(), "no client reached {name}");
    streams
}

#[track_caller]
fn expect_all_reach(lb: &Balancer, name: &str) {
    assert_eq!(reached(lb), [name; CLIENTS]);
}

#[track_caller]
fn expect_spared(streams: &[TcpStream]) {
    assert!(streams[0].is_quiet_for(GRACE), "a connection was cut");
    streams.iter().for_each(Peer::ping);
}

#[track_caller]
fn expect_cut(streams: &[TcpStream]) {
    for stream in streams {
        assert_eq!(stream.expect_reset(), b"");
    }
}

#[track_caller]
fn pool_status(lb: &Balancer, name: &str) -> Value {
    let status = lb.status();
    let mut pools = status["pools"].as_array().unwrap().iter();
    let pool = pools.find(|pool| pool["name"] == name);
    pool.expect("no such pool").clone()
}

/// The names of the upstreams of `web`.
fn members(lb: &Balancer) -> Vec<String> {
    let pool = pool_status(lb, "web");
    let upstreams = pool["upstreams"].as_array().unwrap().iter();
    upstreams
        .map(|u| u["name"].as_str().unwrap().into())
        .collect()
}

/// Waits until the first listener has this many clients, relayed or not.
#[track_caller]
fn wait_accepted(lb: &Balancer, number: usize) {
    eventually("the clients are accepted", || {
        lb.status()["listeners"][0]["connections_open"] == number
    });
}

/// Gives `client` back once it waits in the queue of `pool`.
#[track_caller]
fn queued(lb: &Balancer, pool: &str, client: TcpStream) -> TcpStream {
    eventually("the client is queued", || {
        pool_status(lb, pool)["queued"] == 1
    });
    client
}
