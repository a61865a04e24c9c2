//! What a config asks for, in ringlb's terms.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use super::findings::{Findings, Place, Result, quoted};
use super::rules::Decision;
pub use super::rules::Ports;
use crate::config::{Balance, ProxyVersion, Source, Timeout};

pub struct Config {
    /// The program that it was written for.
    pub program: &'static str,
    pub services: Vec<Service>,
    /// Addresses that the program served itself, such as a stats page's.
    pub reserved: Vec<(Place, ListenAddress)>,
    pub log_connections: bool,
    pub findings: Findings,
}

/// A listener whose rules are still in the source's order.
#[derive(Clone)]
pub struct Service {
    /// As a message names it, such as "frontend web".
    pub title: String,
    pub place: Place,
    pub addresses: Vec<ListenAddress>,
    pub freebind: bool,
    pub accept_proxy_from: Vec<IpNet>,
    pub hello_timeout: Option<Duration>,
    pub max_connections: Option<u32>,
    pub max_connections_per_client: Option<u32>,
    pub max_rate_per_client: Option<u32>,
    pub decision: Decision,
    /// What `decision` refers to. A pool's blockers count only if a client can reach it.
    pub pools: Vec<Pool>,
    pub findings: Findings,
}

impl Service {
    pub fn new(title: String, place: &Place) -> Self {
        Self {
            title,
            place: place.clone(),
            addresses: Vec::new(),
            freebind: false,
            accept_proxy_from: Vec::new(),
            hello_timeout: None,
            max_connections: None,
            max_connections_per_client: None,
            max_rate_per_client: None,
            decision: Decision::Reject,
            pools: Vec::new(),
            findings: Findings::default(),
        }
    }

    pub fn add_pool(&mut self, pool: Pool) -> Decision {
        self.pools.push(pool);
        Decision::Pool(self.pools.len() - 1)
    }

    /// What copying it costs.
    pub fn size(&self) -> usize {
        let pools = self.pools.iter().map(Pool::size).sum::<usize>();
        pools + self.addresses.len() + self.findings.notes.len() + self.findings.blockers.len()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum ListenAddress {
    /// `None` is all of IPv4 and IPv6.
    Tcp(Option<IpAddr>, Ports),
    Unix(String),
    /// With `${NAME}` in it.
    Template(String),
}

impl ListenAddress {
    /// Whether every client of `other` would also reach this address.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Tcp(ip, ports), Self::Tcp(other_ip, other_ports)) => {
                ports.contains(other_ports.start())
                    && ports.contains(other_ports.end())
                    && covers(*ip, *other_ip)
            }
            _ => self == other,
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Tcp(ip, ports), Self::Tcp(other_ip, other_ports)) => {
                (ports.contains(other_ports.start()) || other_ports.contains(ports.start()))
                    && (covers(*ip, *other_ip) || covers(*other_ip, *ip))
            }
            _ => self == other,
        }
    }
}

fn covers(wide: Option<IpAddr>, narrow: Option<IpAddr>) -> bool {
    wide.is_none_or(|wide| {
        narrow.is_some_and(|narrow| {
            wide == narrow || (wide.is_unspecified() && wide.is_ipv4() == narrow.is_ipv4())
        })
    })
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(ip, ports) => {
                let host = ip.map_or("*".into(), host_of);
                write!(f, "{host}:{}", ports.start())?;
                match ports.len() {
                    1 => Ok(()),
                    _ => write!(f, "-{}", ports.end()),
                }
            }
            Self::Unix(path) => write!(f, "unix:{path}"),
            Self::Template(text) => f.write_str(text),
        }
    }
}

/// As it is written before a port.
pub fn host_of(ip: IpAddr) -> String {
    match ip {
        IpAddr::V4(ip) => ip.to_string(),
        IpAddr::V6(ip) => format!("[{ip}]"),
    }
}

/// `443` or `8000-8099`.
pub fn parse_ports(text: &str) -> Result<Ports> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (parse_number(first), parse_number(last)) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(format!("{} is not a port", quoted(text))),
    }
}

pub fn parse_number<T: std::str::FromStr>(text: &str) -> Result<T> {
    let number = text.parse().ok().filter(|_| !text.starts_with(['+', '-']));
    number.ok_or_else(|| format!("{} is not a number that fits here", quoted(text)))
}

/// `list` has spaces between its words.
pub fn is_among(word: &str, list: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

/// A value that may be left to `expand_env`.
#[derive(Clone, Debug, PartialEq)]
pub enum Text {
    Literal(String),
    /// With `${NAME}` for a variable and `$$` for a dollar sign.
    Template(String),
}

impl<T: Into<String>> From<T> for Text {
    fn from(text: T) -> Self {
        Self::Literal(text.into())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    pub place: Place,
    pub upstreams: Vec<Upstream>,
    pub balance: Balance,
    pub failback: bool,
    pub nginx_layout: bool,
    pub load_percent: Option<u32>,
    pub slow_start: Timeout,
    pub close_when_down: bool,
    pub reject_when_all_down: bool,
    pub attempts: u32,
    pub retry_for: Timeout,
    pub connect_timeout: Timeout,
    pub queue_timeout: Timeout,
    pub idle_timeout: Timeout,
    pub half_close_timeout: Option<Timeout>,
    pub send_proxy: Option<ProxyVersion>,
    pub forward_tlvs: bool,
    pub source: Source,
    pub health: Option<Health>,
    /// Empty for the system's.
    pub name_servers: Vec<SocketAddr>,
    pub findings: Findings,
}

impl Pool {
    pub fn new(name: &str, place: &Place) -> Self {
        Self {
            name: name.into(),
            place: place.clone(),
            upstreams: Vec::new(),
            balance: Balance::RoundRobin,
            failback: true,
            nginx_layout: false,
            load_percent: None,
            slow_start: None,
            close_when_down: false,
            reject_when_all_down: false,
            attempts: 3,
            retry_for: None,
            connect_timeout: None,
            queue_timeout: None,
            idle_timeout: None,
            half_close_timeout: None,
            send_proxy: None,
            forward_tlvs: false,
            source: Source::System,
            health: None,
            name_servers: Vec::new(),
            findings: Findings::default(),
        }
    }

    /// What copying it costs.
    pub fn size(&self) -> usize {
        10 + self.upstreams.len() + self.findings.notes.len() + self.findings.blockers.len()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub name: Option<String>,
    pub address: Text,
    pub kind: AddressKind,
    pub weight: u32,
    pub backup: bool,
    pub priority: u32,
    pub max_connections: Option<u32>,
    pub health_port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AddressKind {
    Ip,
    Unix,
    Host,
    Discover,
}

impl Upstream {
    pub fn new(address: Text, kind: AddressKind) -> Self {
        Self {
            name: None,
            address,
            kind,
            weight: 1,
            backup: false,
            priority: 0,
            max_connections: None,
            health_port: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Health {
    pub check: Check,
    pub port: Option<u16>,
    pub send_proxy: bool,
    pub interval: Duration,
    pub timeout: Duration,
    pub rise: u32,
    pub fall: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Check {
    Tcp,
    Tls(Tls),
    Http(Http, Option<Tls>),
    Expect(Vec<Step>),
    Mysql { user: Text },
    Postgres,
    Redis(Redis),
    Command(Vec<Text>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tls {
    pub host: Option<String>,
    pub verify: bool,
    pub ca_file: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Redis {
    pub user: Option<Text>,
    pub password: Option<Text>,
    pub wants_primary: bool,
    pub tls: Option<Tls>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Http {
    pub method: String,
    pub path: Text,
    pub headers: Vec<(String, Text)>,
    /// Empty for any 2xx or 3xx.
    pub status: Vec<u16>,
    pub expect: Option<Text>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Step {
    pub send: Option<Payload>,
    pub expect: Option<Payload>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Payload {
    Text(Text),
    Bytes(Vec<u8>),
}
