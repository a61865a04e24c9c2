//! Routes, the PROXY protocol, DNS, checks and guards.

pub mod checks;
pub mod checks_tls;
mod client_port;
pub mod debian;
mod dns;
mod dns_changes;
mod dns_servers;
mod getent;
mod guards;
pub mod name_server;
mod priority;
mod proxy_protocol;
mod ranges;
mod routes;
mod routes_by_client;
mod source;
mod starttls;
mod system_files;
mod tlvs;
mod unix;

use std::net::{SocketAddr, TcpStream};

use crate::support::*;

const NO_CHECKS: &str = "health.check = 'none'";

/// [`one_pool`] with settings for its listener too.
fn listener_and_pool(listener: &str, pool: &str, backends: &[&Backend]) -> String {
    let heading = "[[listener]]\n";
    one_pool(pool, backends).replacen(heading, &format!("{heading}{listener}\n"), 1)
}

/// [`one_pool`] with `upstreams` as written.
pub fn pool_of(settings: &str, upstreams: &str) -> String {
    one_pool(settings, &[]).replace("upstreams = []", &format!("upstreams = [{upstreams}]"))
}

/// A pool without checks, called `name`, of one backend.
fn pool(name: &str, backend: &Backend) -> String {
    format!("[pool.{name}]\n{NO_CHECKS}\nupstreams = ['{backend}']\n")
}

/// A connection that has sent `opening`.
fn opened_with(to: SocketAddr, opening: impl AsRef<[u8]>) -> TcpStream {
    let stream = connect(to);
    stream.send(opening);
    stream
}

/// A version 1 header that names `source`, which is only ever hashed and compared.
fn header_from(source: &str) -> String {
    match source.contains(':') {
        true => format!("PROXY TCP6 {source} 2001:db8::ffff 1234 443\r\n"),
        false => format!("PROXY TCP4 {source} 192.0.2.255 1234 443\r\n"),
    }
}

/// Waits until the first listener has refused exactly `count` clients for `reason`.
#[track_caller]
fn expect_refused(lb: &Balancer, reason: &str, count: u64) {
    let counted = || {
        lb.status()["listeners"][0]["refused"][reason]
            .as_u64()
            .unwrap()
    };
    let reached = eventually_some("refusals are counted", || {
        Some(counted()).filter(|&n| n >= count)
    });
    assert_eq!(reached, count, "{reason}");
}

/// Waits until the first check of `upstream` has ended, and gives `up` or why it is down.
#[track_caller]
pub fn verdict(lb: &Balancer, upstream: &str) -> String {
    eventually_some("the first check ends", || {
        let status = lb.upstream(upstream);
        match status["health"].as_str().unwrap() {
            "pending" => None,
            "down" => Some(status["reason"].as_str().unwrap().to_owned()),
            up => Some(up.to_owned()),
        }
    })
}

/// The names of the first pool's upstreams, sorted.
fn members(lb: &Balancer) -> Vec<String> {
    let status = lb.status();
    let upstreams = status["pools"][0]["upstreams"].as_array().unwrap().iter();
    let mut names: Vec<_> = upstreams
        .map(|u| u["name"].as_str().unwrap().to_owned())
        .collect();
    names.sort();
    names
}

#[track_caller]
fn expect_members(lb: &Balancer, names: impl IntoIterator<Item = String>) {
    let mut names = Vec::from_iter(names);
    names.sort();
    eventually(&format!("the members are {names:?}"), || {
        members(lb) == names
    });
}
