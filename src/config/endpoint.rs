//! Where the balancer listens, and what it connects to.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

/// The port of an upstream that is written `host:*`. Each client's own takes its place.
pub const CLIENT_PORT: u16 = 0;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ListenAddress {
    /// One address family: `[::]:port` takes no IPv4 clients.
    Ip(SocketAddr),
    /// Every IPv4 and IPv6 address, on this port.
    Any(u16),
    Unix(PathBuf),
}

impl ListenAddress {
    /// `None` for a Unix socket.
    pub fn port(&self) -> Option<u16> {
        match self {
            Self::Ip(address) => Some(address.port()),
            Self::Any(port) => Some(*port),
            Self::Unix(_) => None,
        }
    }

    pub fn on_port(&self, port: u16) -> Self {
        let mut other = self.clone();
        match &mut other {
            Self::Ip(address) => address.set_port(port),
            Self::Any(own) => *own = port,
            Self::Unix(_) => {}
        }
        other
    }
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

impl Target {
    /// Whether it is written `host:*`.
    pub fn uses_client_port(&self) -> bool {
        match self {
            Self::Fixed(endpoint) => endpoint.uses_client_port(),
            Self::Lookup(Query::Host { port, .. } | Query::Records { port, .. }) => {
                *port == CLIENT_PORT
            }
            Self::Lookup(Query::Srv { .. }) => false,
        }
    }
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
    /// Whether it is written `host:*`.
    pub fn uses_client_port(&self) -> bool {
        matches!(self, Self::Tcp(address) | Self::Scoped(address, _) if address.port() == CLIENT_PORT)
    }

    /// A Unix socket stays as it is.
    pub fn on_port(&self, port: u16) -> Self {
        let mut other = self.clone();
        if let Self::Tcp(address) | Self::Scoped(address, _) = &mut other {
            address.set_port(port);
        }
        other
    }

    /// Reads what `Display` writes, but for a Unix socket.
    pub fn parse_tcp(text: &str) -> Option<Self> {
        let text = with_port_number(text);
        let plain = text.parse().ok().map(Self::Tcp);
        plain.or_else(|| Self::parse_scoped(&text))
    }

    /// Reads `[fe80::5%eth0]:80`.
    fn parse_scoped(text: &str) -> Option<Self> {
        let (host, port) = text.strip_prefix('[')?.rsplit_once("]:")?;
        let (ip, interface) = host.split_once('%')?;
        let address = SocketAddr::new(IpAddr::V6(ip.parse().ok()?), port.parse().ok()?);
        Some(Self::Scoped(address, interface.into()))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) if self.uses_client_port() => {
                write!(f, "{}*", address.to_string().trim_end_matches('0'))
            }
            Self::Tcp(address) => address.fmt(f),
            Self::Scoped(address, interface) => {
                write!(f, "[{}%{interface}]:{}", address.ip(), Port(address.port()))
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
    /// The name that is asked for.
    pub fn host(&self) -> &str {
        let (Self::Host { host, .. } | Self::Records { host, .. } | Self::Srv { name: host }) =
            self;
        host
    }

    /// Whether each record of the answer becomes a member of the pool.
    pub fn discovers(&self) -> bool {
        !matches!(self, Self::Host { .. })
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host { host, port } | Self::Records { host, port } => {
                write!(f, "{host}:{}", Port(*port))
            }
            Self::Srv { name } => f.write_str(name),
        }
    }
}

/// An upstream's port, as the file has it.
struct Port(u16);

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            CLIENT_PORT => f.write_str("*"),
            port => port.fmt(f),
        }
    }
}

/// `host:*` with [`CLIENT_PORT`] for the star.
pub(super) fn with_port_number(text: &str) -> String {
    match text.strip_suffix(":*") {
        Some(host) => format!("{host}:{CLIENT_PORT}"),
        None => text.into(),
    }
}
