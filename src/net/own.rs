//! Whether a connection to an address would come back to the balancer.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use crate::config::{ListenAddress, Listener};

/// Where the listeners are, with a wildcard as the unspecified address of each family it covers.
pub struct OwnAddresses(HashSet<SocketAddr>);

impl OwnAddresses {
    pub fn new(listeners: &[Listener]) -> Self {
        let covered = |listener: &Listener| match listener.address {
            ListenAddress::Ip(address) => vec![address],
            ListenAddress::Any(port) => [true, false].map(|v4| (wildcard(v4), port).into()).into(),
            ListenAddress::Unix(_) => Vec::new(),
        };
        Self(listeners.iter().flat_map(covered).collect())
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
        socket.connect(address)?;
        socket.local_addr()
    };
    address.ip().is_loopback() || source().is_ok_and(|source| source.ip() == address.ip())
}
