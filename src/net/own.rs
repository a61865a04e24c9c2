//! Whether a connection to an address would come back to the balancer.

use std::cell::Cell;
use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::Socket;

use super::clock;
use crate::config::{CLIENT_PORT, Config, ListenAddress};
use crate::pool::Moment;

/// Where the listeners are, with a wildcard as the unspecified address of each family it covers.
pub struct OwnAddresses(HashSet<SocketAddr>);

impl OwnAddresses {
    pub fn new(config: &Config) -> Self {
        let all = config.listeners.iter().flat_map(|l| l.address.each());
        let fixed = all.filter(|address| address.port() != Some(0));
        let mut own = Self::of(fixed);
        for pool in 0..config.pools.len() {
            own.0.extend(Self::on_client_ports(config, pool).0);
        }
        own
    }

    /// Holds each `IP:*` by which the pool at this index would send clients back to the balancer.
    pub fn on_client_ports(config: &Config, pool: usize) -> Self {
        let ranges = config.on_client_ports(pool).into_iter();
        Self::of(ranges.map(|range| range.first.on_port(CLIENT_PORT)))
    }

    fn of(addresses: impl Iterator<Item = ListenAddress>) -> Self {
        let covered = |address| match address {
            ListenAddress::Ip(address) => vec![address],
            ListenAddress::Any(port) => [true, false].map(|v4| (wildcard(v4), port).into()).into(),
            ListenAddress::Unix(_) => Vec::new(),
        };
        Self(addresses.flat_map(covered).collect())
    }

    pub fn contains(&self, address: &SocketAddr) -> bool {
        let any = (wildcard(address.is_ipv4()), address.port()).into();
        self.0.contains(address) || (self.0.contains(&any) && is_this_machine(address))
    }
}

fn wildcard(v4: bool) -> IpAddr {
    match v4 {
        true => Ipv4Addr::UNSPECIFIED.into(),
        false => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// The route to one of the machine's own addresses starts at that address. Connecting a datagram
/// socket finds the route and sends nothing.
fn is_this_machine(address: &SocketAddr) -> bool {
    let source = || {
        let socket = UdpSocket::bind((wildcard(address.is_ipv4()), 0))?;
        let mut address = *address;
        address.set_port(address.port().max(1));
        socket.connect(address)?;
        socket.local_addr()
    };
    address.ip().is_loopback() || source().is_ok_and(|source| source.ip() == address.ip())
}

/// Whether a socket that is connecting to `to` was given that very address as its own. That happens
/// when nothing listens there, and TCP then connects the socket to itself.
pub fn is_self_connect(socket: &Socket, to: SocketAddr) -> bool {
    let is_target = |own: SocketAddr| (own.ip(), own.port()) == (to.ip(), to.port());
    let own = || socket.local_addr().ok()?.as_socket();
    may_be_ephemeral(to.port()) && own().is_some_and(is_target)
}

/// Whether the system may give `port` to a connect. Most servers listen outside that range, which
/// saves their clients a system call.
fn may_be_ephemeral(port: u16) -> bool {
    const REREAD_MILLIS: u64 = 1000;
    thread_local! {
        /// The first and last port, and when to read them again.
        static RANGE: Cell<((u16, u16), Moment)> = const { Cell::new(((0, 0), Moment(0))) };
    }
    let ((mut range, stale_at), now) = (RANGE.get(), clock::now());
    if stale_at <= now {
        range = ephemeral_ports().unwrap_or((0, u16::MAX));
        RANGE.set((range, now.plus_millis(REREAD_MILLIS)));
    }
    (range.0..=range.1).contains(&port)
}

fn ephemeral_ports() -> Option<(u16, u16)> {
    let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut ports = text.split_whitespace().map(|port| port.parse().ok());
    ports.next()?.zip(ports.next()?)
}
