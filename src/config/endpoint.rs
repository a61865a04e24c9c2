//! Where the balancer listens, and what it connects to.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ListenAddress {
    /// One address family: `[::]:port` takes no IPv4 clients.
    Ip(SocketAddr),
    /// Every IPv4 and IPv6 address, on this port.
    Any(u16),
    Unix(PathBuf),
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Any(port) => write!(f, "*:{port}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Fixed(Endpoint),
    Lookup(Query),
}

/// Something that can be connected to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Tcp(SocketAddr),
    /// TCP to a link-local address, on the network interface of this name.
    Scoped(SocketAddr, Arc<str>),
    Unix(PathBuf),
}

impl Endpoint {
    /// Reads `[fe80::5%eth0]:80`.
    pub fn parse_scoped(text: &str) -> Option<Self> {
        let (host, port) = text.strip_prefix('[')?.rsplit_once("]:")?;
        let (ip, interface) = host.split_once('%')?;
        let address = SocketAddr::new(IpAddr::V6(ip.parse().ok()?), port.parse().ok()?);
        Some(Self::Scoped(address, interface.into()))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Scoped(address, interface) => {
                write!(f, "[{}%{interface}]:{}", address.ip(), address.port())
            }
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A name to follow in DNS.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Query {
    /// `address = "host:port"`: one member, whatever its addresses.
    Host { host: String, port: u16 },
    /// `discover = "host:port"`: a member for each A and AAAA record.
    Records { host: String, port: u16 },
    /// `discover = "_svc._tcp.host"`: a member for each SRV target.
    Srv { name: String },
}

impl Query {
    /// Whether each record of the answer becomes a member of the pool.
    pub fn discovers(&self) -> bool {
        !matches!(self, Self::Host { .. })
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host { host, port } | Self::Records { host, port } => write!(f, "{host}:{port}"),
            Self::Srv { name } => f.write_str(name),
        }
    }
}
