//! A listener's `address`: one address, a range of ports, or a list of those.

use std::fmt;
use std::ops::RangeInclusive;

use super::address;
use super::diagnostic::{Result, quoted};
use super::endpoint::ListenAddress;
use super::key::Kind;
use super::setting::settings;
use super::value::Value;

/// Stands between the entries of a list, where a listener is named by its addresses.
pub const ADDRESS_SEPARATOR: &str = ", ";

/// Never empty.
#[derive(Clone, Debug, PartialEq)]
pub struct ListenAddresses(pub Vec<ListenRange>);

/// An address, on one port or on several in a row.
#[derive(Clone, Debug, PartialEq)]
pub struct ListenRange {
    pub first: ListenAddress,
    /// How many ports follow the first.
    more: u16,
}

settings! {
    ListenAddresses: Kind::list(Kind::Text), read_list;
}

impl ListenAddresses {
    /// Each address that takes a socket.
    pub fn each(&self) -> impl Iterator<Item = ListenAddress> {
        self.0.iter().flat_map(ListenRange::each)
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(ListenRange::count).sum()
    }
}

impl ListenRange {
    pub fn each(&self) -> impl Iterator<Item = ListenAddress> {
        let first = self.first.port().unwrap_or(0);
        (0..=self.more).map(move |step| self.first.on_port(first + step))
    }

    pub fn count(&self) -> usize {
        usize::from(self.more) + 1
    }

    /// `None` for a Unix socket.
    pub fn ports(&self) -> Option<RangeInclusive<u16>> {
        self.first.port().map(|first| first..=first + self.more)
    }

    /// Whether both have a port of the same number, on whichever IP addresses.
    pub fn shares_port_with(&self, other: &Self) -> bool {
        match self.ports().zip(other.ports()) {
            // The system gives each a port of its own.
            Some((own, _)) if *own.start() == 0 => std::ptr::eq(self, other),
            Some((own, other)) => own.start() <= other.end() && other.start() <= own.end(),
            None => false,
        }
    }
}

impl fmt::Display for ListenAddresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries: Vec<_> = self.0.iter().map(ToString::to_string).collect();
        f.write_str(&entries.join(ADDRESS_SEPARATOR))
    }
}

impl fmt::Display for ListenRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ports().filter(|_| self.more > 0) {
            Some(ports) => write!(f, "{}-{}", self.first, ports.end()),
            None => self.first.fmt(f),
        }
    }
}

/// Writes addresses with ports in a row as ranges: `*:80` and `*:81` give `*:80-81`.
pub fn join_ports<'a>(addresses: impl Iterator<Item = &'a str>) -> Vec<String> {
    let parts: Vec<_> = addresses.map(|text| (text, host_and_ports(text))).collect();
    let runs = parts.chunk_by(|(_, before), (_, after)| match (before, after) {
        (Some((host, ports)), Some((next_host, next))) => {
            host == next_host && ports.end().checked_add(1) == Some(*next.start())
        }
        _ => false,
    });
    let written = runs.map(|run| match run {
        [(first, _), .., (_, Some((_, last)))] => format!("{first}-{}", last.end()),
        _ => run[0].0.to_owned(),
    });
    written.collect()
}

/// Each single address in a listener's name, such as `*:80-81, unix:/run/lb.sock`.
pub fn split_ports(name: &str) -> impl Iterator<Item = String> {
    name.split(ADDRESS_SEPARATOR).flat_map(|entry| {
        let parts = host_and_ports(entry);
        let whole = parts.is_none().then(|| entry.to_owned());
        let each = parts
            .into_iter()
            .flat_map(|(host, ports)| ports.map(move |port| format!("{host}:{port}")));
        whole.into_iter().chain(each)
    })
}

/// Whether `wanted` is this listener's `name`, one of its addresses, or one of its ports.
pub fn names_listener(wanted: &str, name: &str) -> bool {
    let (host, port) = wanted.rsplit_once(':').unwrap_or(("", wanted));
    let holds = |(own, ports): (&str, RangeInclusive<u16>)| {
        (host.is_empty() || host == own) && port.parse().is_ok_and(|port| ports.contains(&port))
    };
    let mut entries = name.split(ADDRESS_SEPARATOR);
    wanted == name
        || entries.any(|entry| entry == wanted || host_and_ports(entry).is_some_and(holds))
}

fn host_and_ports(text: &str) -> Option<(&str, RangeInclusive<u16>)> {
    let (host, ports) = text.rsplit_once(':')?;
    let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
    let ports = first.parse().ok()?..=last.parse().ok()?;
    address::after_unix(text).is_none().then_some((host, ports))
}

fn read_list(value: &Value) -> Result<ListenAddresses> {
    if !value.is_written() {
        return Err(value.missing());
    }
    match value.list(read_range)? {
        ranges if ranges.is_empty() => Err(value
            .fault("this listener's `address` is an empty list")
            .help("write \"127.0.0.1:8080\", or a list of such addresses")),
        ranges => Ok(ListenAddresses(ranges)),
    }
}

pub(super) fn read_range(value: &Value) -> Result<ListenRange> {
    let text = value.text()?;
    let after_host = text.rfind(':').map_or(0, |colon| colon + 1);
    let range = text[after_host..].split_once('-').filter(|(first, _)| {
        first.trim().parse::<u16>().is_ok() && address::after_unix(&text).is_none()
    });
    let Some((first, last)) = range else {
        let first = address::listen_address(value, &text)?;
        return Ok(ListenRange { first, more: 0 });
    };
    let fault = |problem: &str| value.fault(format!("{} {problem}", quoted(&text)));
    let (from, to) = (
        address::port(value, first.trim())?,
        address::port(value, last.trim())?,
    );
    let host = &text[..after_host];
    if from == 0 || to == 0 {
        Err(fault("has port 0, which no range can hold").help("write ports from 1 to 65535"))
    } else if to < from {
        Err(fault("runs backwards").help(format!("write the lower port first: `{to}-{from}`")))
    } else if host.is_empty() {
        Err(fault("has only ports").help(format!("write \"*:{from}-{to}\" for every address")))
    } else {
        Ok(ListenRange {
            first: address::listen_address(value, &format!("{host}{from}"))?,
            more: to - from,
        })
    }
}
