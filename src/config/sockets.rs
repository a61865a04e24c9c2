//! The addresses that the balancer itself binds: none may overlap, and none may be an upstream.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use super::diagnostic::{Result, quoted};
use super::endpoint::{CLIENT_PORT, Endpoint, ListenAddress, Query, Target};
use super::listen::ListenRange;
use super::value::Value;

#[derive(Default)]
pub(super) struct OwnSockets {
    bound: HashSet<ListenAddress>,
    /// One of the bound addresses for each port and family (IPv4 is `true`).
    on_port: HashMap<(u16, bool), ListenAddress>,
}

impl OwnSockets {
    /// Refuses an address that cannot be bound beside those claimed so far.
    pub fn claim(&mut self, value: &Value, address: &ListenAddress) -> Result<()> {
        let (port, families): (u16, &[bool]) = match address {
            ListenAddress::Ip(ip) if ip.is_ipv4() => (ip.port(), &[true]),
            ListenAddress::Ip(ip) => (ip.port(), &[false]),
            ListenAddress::Any(port) => (*port, &[true, false]),
            ListenAddress::Unix(_) => (0, &[]),
        };
        let address = match address {
            ListenAddress::Unix(path) => unix(path),
            // The system picks a free port for each of these.
            _ if port == 0 => return Ok(()),
            _ => address.clone(),
        };
        let shown = || quoted(&address.to_string());
        if !self.bound.insert(address.clone()) {
            let fault = value.fault(format!(
                "duplicate address: a listener has {} already",
                shown()
            ));
            return Err(
                fault.help("choose another, or use `routes` to share one listener among pools")
            );
        }
        for &family in families {
            if let Some(other) = self.on_port.insert((port, family), address.clone())
                && (is_wildcard(&other) || is_wildcard(&address))
            {
                let fault = value.fault(format!("{} overlaps the listener `{other}`", shown()));
                return Err(fault.help(
                    "a wildcard address takes its port on every address; choose another port",
                ));
            }
        }
        Ok(())
    }

    /// Refuses an upstream that is one of the balancer's own listeners. `on_client_ports` are those
    /// that a `host:*` could reach.
    pub fn refuse_loop(
        &self,
        value: &Value,
        target: &Target,
        on_client_ports: &[&ListenRange],
    ) -> Result<()> {
        let receiver = |address: SocketAddr| match address.port() {
            CLIENT_PORT => {
                let mut ranges = on_client_ports.iter();
                let range = ranges.find(|range| receives(&range.first, address.ip()));
                range.map(ToString::to_string)
            }
            _ => self.receiver(address).map(ToString::to_string),
        };
        let listener = match target {
            Target::Fixed(Endpoint::Tcp(address) | Endpoint::Scoped(address, _)) => {
                receiver(*address)
            }
            Target::Fixed(Endpoint::Unix(path)) => {
                self.bound.get(&unix(path)).map(ToString::to_string)
            }
            Target::Lookup(Query::Host { host, port } | Query::Records { host, port })
                if host.trim_end_matches('.').rsplit('.').next() == Some("localhost") =>
            {
                let loopback: [IpAddr; 2] =
                    [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
                loopback
                    .into_iter()
                    .find_map(|ip| receiver((ip, *port).into()))
            }
            Target::Lookup(_) => None,
        };
        listener.map_or(Ok(()), |listener| {
            let problem = format!(
                "this upstream is the balancer's own listener `{listener}`, which makes a loop"
            );
            Err(value
                .fault(problem)
                .help("write the address of the server behind the balancer"))
        })
    }

    /// The listener that a connection to `address` is known to reach.
    fn receiver(&self, address: SocketAddr) -> Option<&ListenAddress> {
        let wildcard = self.on_port.get(&(address.port(), address.is_ipv4()));
        let wildcard =
            wildcard.filter(|listener| is_wildcard(listener) && address.ip().is_loopback());
        wildcard.or_else(|| self.bound.get(&ListenAddress::Ip(address)))
    }
}

/// Whether a connection to `ip`, on the port of `listener`, is known to reach it.
fn receives(listener: &ListenAddress, ip: IpAddr) -> bool {
    match listener {
        ListenAddress::Ip(own) if own.ip().is_unspecified() => {
            ip.is_loopback() && own.is_ipv4() == ip.is_ipv4()
        }
        ListenAddress::Ip(own) => own.ip() == ip,
        ListenAddress::Any(_) => ip.is_loopback(),
        ListenAddress::Unix(_) => false,
    }
}

fn unix(path: &Path) -> ListenAddress {
    ListenAddress::Unix(std::path::absolute(path).unwrap_or_else(|_| path.into()))
}

fn is_wildcard(address: &ListenAddress) -> bool {
    match address {
        ListenAddress::Ip(address) => address.ip().is_unspecified(),
        ListenAddress::Any(_) => true,
        ListenAddress::Unix(_) => false,
    }
}
