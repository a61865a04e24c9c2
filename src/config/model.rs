//! A validated configuration, with every default filled in.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use crate::ring::{Layout, Weight};
pub use crate::wire::proxy::Version as ProxyVersion;

/// A duration, or `None` for `"off"`.
pub type Timeout = Option<Duration>;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// `None` is one for each available CPU.
    pub workers: Option<NonZeroUsize>,
    pub shutdown_timeout: Timeout,
    pub shutdown_delay: Duration,
    pub keepalive: Timeout,
    pub log: Log,
    pub admin: Admin,
    pub dns: Dns,
    pub listeners: Vec<Listener>,
    /// Sorted by name.
    pub pools: Vec<Pool>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Log {
    pub level: tracing::level_filters::LevelFilter,
    pub format: LogFormat,
    pub connections: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Admin {
    pub address: Option<SocketAddr>,
    pub socket: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dns {
    /// Empty means those of `resolv.conf`.
    pub servers: Vec<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    /// No two listeners overlap, except on port 0.
    pub address: ListenAddress,
    pub freebind: bool,
    /// An index into [`Config::pools`].
    pub pool: Option<usize>,
    pub routes: Vec<Route>,
    pub hello_timeout: Timeout,
    pub starttls: Option<StartTls>,
    pub accept_proxy_from: Vec<IpNet>,
    /// `None` allows everyone.
    pub allow: Option<Vec<IpNet>>,
    pub deny: Vec<IpNet>,
    pub max_connections: Option<NonZeroU32>,
    pub max_connections_per_client: Option<NonZeroU32>,
    pub max_rate_per_client: Option<NonZeroU32>,
}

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

/// One name and one protocol. A route written with lists becomes one of these for each pair.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub name: NamePattern,
    pub alpn: Option<String>,
    /// An index into [`Config::pools`].
    pub pool: usize,
}

/// What the route matches, such as `*.example.com with h2`.
impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            NamePattern::Exact(name) => f.write_str(name)?,
            NamePattern::Below(domain) => write!(f, "*.{domain}")?,
            NamePattern::Any => f.write_str("any name")?,
        }
        self.alpn
            .iter()
            .try_for_each(|alpn| write!(f, " with {alpn}"))
    }
}

/// Names are lower-case ASCII (punycode where needed), without a trailing dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum NamePattern {
    Exact(String),
    /// `*.example.com`, held as `example.com`.
    Below(String),
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartTls {
    Postgres,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    pub upstreams: Vec<Upstream>,
    pub policy: Policy,
    pub health: Health,
}

/// How a pool places, connects and times its clients.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    pub balance: Balance,
    pub layout: Layout,
    /// `None` is the layout's default.
    pub points: Option<u32>,
    pub client_prefix: ClientPrefix,
    /// In thousandths, at least 1000.
    pub load_factor: Option<u32>,
    pub slow_start: Timeout,
    pub rebalance: Timeout,
    pub close_when_down: bool,
    pub when_all_down: WhenAllDown,
    pub attempts: NonZeroU32,
    pub connect_timeout: Timeout,
    pub queue_timeout: Timeout,
    pub idle_timeout: Timeout,
    pub half_close_timeout: Timeout,
    pub send_proxy: Option<ProxyVersion>,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Balance {
    ClientIp,
    Sni,
    RoundRobin,
    LeastConnections,
}

impl Balance {
    /// Whether a key decides the upstream.
    pub fn hashes(self) -> bool {
        matches!(self, Self::ClientIp | Self::Sni)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::ClientIp => "client-ip",
            Self::Sni => "sni",
            Self::RoundRobin => "round-robin",
            Self::LeastConnections => "least-connections",
        }
    }
}

/// How many leading bits of a client's address are hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientPrefix {
    pub v4: u8,
    pub v6: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenAllDown {
    Try,
    Reject,
}

/// The address that connections to upstreams come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    System,
    Address(IpAddr),
    /// The client's own: `transparent = true`.
    Client,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Health {
    /// `None` is `check = "none"`.
    pub check: Option<Check>,
    pub interval: Duration,
    pub timeout: Duration,
    pub rise: NonZeroU32,
    pub fall: NonZeroU32,
    pub port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Check {
    Tcp,
    Http(HttpCheck),
    Https(HttpCheck, TlsCheck),
    Tls(TlsCheck),
    Expect { send: String, expect: String },
}

#[derive(Clone, Debug, PartialEq)]
pub struct HttpCheck {
    pub path: String,
    pub host: Option<String>,
    /// Empty accepts any 2xx or 3xx.
    pub status: Vec<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TlsCheck {
    pub host: Option<String>,
    pub verify: bool,
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    /// Identity on the ring: `name`, else `address` (or `discover`) as written.
    pub name: String,
    pub target: Target,
    pub weight: Weight,
    pub backup: bool,
    pub max_connections: Option<NonZeroU32>,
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
    Unix(PathBuf),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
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
    /// Whether the answer decides who the members are, and not only where one of them is.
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
