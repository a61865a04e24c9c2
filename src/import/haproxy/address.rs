//! The addresses of `bind`, `server` and `source`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::lexer::Word;
use crate::config::Source;
use crate::import::findings::{Findings, Place, Result, quoted, unsupported};
use crate::import::model::{AddressKind, ListenAddress, Text, host_of, parse_number, parse_ports};

enum Parts<'a> {
    Unix(&'a str),
    Tcp {
        /// Without brackets. An empty one has become its family's wildcard.
        host: &'a str,
        port: Option<&'a str>,
    },
}

fn parts(text: &str) -> Result<Parts<'_>> {
    let (family, rest) = text
        .split_once('@')
        .filter(|_| !text.starts_with('/'))
        .unwrap_or(("", text));
    let wildcard = match family {
        "unix" | "uxst" => return Ok(Parts::Unix(rest)),
        "" if rest.starts_with('/') => return Ok(Parts::Unix(rest)),
        "" | "ip" | "tcp" | "ipv4" | "tcp4" => "0.0.0.0",
        "ipv6" | "tcp6" => "::",
        "udp" | "udp4" | "udp6" | "quic4" | "quic6" => return Err("ringlb carries no UDP".into()),
        _ => return unsupported(&format!("{family}@")),
    };
    // The port follows the last colon, also in an IPv6 address without brackets.
    let mut depth = 0;
    let is_separator = |c| {
        depth += i32::from(c == '}' || c == ']') - i32::from(c == '{' || c == '[');
        c == ':' && depth == 0
    };
    let (host, port) = rest.rsplit_once(is_separator).unwrap_or((rest, ""));
    let host = match host {
        "" | "*" => wildcard,
        _ => host.trim_start_matches('[').trim_end_matches(']'),
    };
    let port = Some(port).filter(|port| !port.is_empty());
    Ok(Parts::Tcp { host, port })
}

/// The text of a word, and whether it has variables.
fn spelled(word: &Word) -> (String, bool) {
    match word.text() {
        Text::Literal(text) => (text, false),
        Text::Template(text) => (text, true),
    }
}

/// Each of the addresses that commas part.
pub fn listening(
    word: &Word,
    v6_only: bool,
    place: &Place,
    findings: &mut Findings,
) -> Vec<ListenAddress> {
    let (text, has_variables) = spelled(word);
    let mut addresses = Vec::new();
    for text in text.split(',').filter(|text| !text.is_empty()) {
        let address = one_listening(text, has_variables, v6_only, place, findings);
        addresses.extend(findings.check(place, address));
    }
    addresses
}

fn one_listening(
    text: &str,
    has_variables: bool,
    v6_only: bool,
    place: &Place,
    findings: &mut Findings,
) -> Result<ListenAddress> {
    let is_template = has_variables && text.contains('$');
    let (host, port) = match parts(text)? {
        Parts::Unix(path) if is_template => {
            return Ok(ListenAddress::Template(format!("unix:{path}")));
        }
        Parts::Unix(path) => return Ok(ListenAddress::Unix(path.into())),
        Parts::Tcp { host, port } => (host, port),
    };
    if is_template && host.contains('$') {
        let text = "give this variable an IP address: to ringlb, `*` or no address is IPv6 too, and `::` is not IPv4";
        findings.note(place, text);
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        return Ok(ListenAddress::Template(format!("{host}{port}")));
    }
    let ip = match host {
        "localhost" => Ipv4Addr::LOCALHOST.into(),
        _ => host.parse().map_err(|_| {
            format!(
                "ringlb listens on IP addresses only; write the one that {} stands for",
                quoted(host)
            )
        })?,
    };
    let ip: Option<IpAddr> = (v6_only || ip != Ipv6Addr::UNSPECIFIED).then_some(ip);
    let port = port.ok_or_else(|| format!("{} has no port", quoted(text)))?;
    Ok(match is_template {
        true => ListenAddress::Template(format!("{}:{port}", ip.map_or("*".into(), host_of))),
        false => ListenAddress::Tcp(ip, parse_ports(port)?),
    })
}

pub struct Target {
    pub address: Text,
    pub kind: AddressKind,
    pub host: String,
    /// Whether its port is the one that the client came to.
    pub follows_client: bool,
}

/// `only_port` is the frontend's, if it has just one. HAProxy opens a Unix socket inside `chroot`.
pub fn target(word: &Word, only_port: Option<u16>, chroot: &str) -> Result<Target> {
    let (text, has_variables) = spelled(word);
    let target = |address, kind, host: &str, follows_client| Target {
        address: if has_variables {
            Text::Template(address)
        } else {
            Text::Literal(address)
        },
        kind,
        host: host.into(),
        follows_client,
    };
    let (host, port) = match parts(&text)? {
        Parts::Unix(path) => {
            let path = match chroot.trim_end_matches('/') {
                "" => path.into(),
                chroot => format!("{chroot}/{}", path.trim_start_matches('/')),
            };
            return Ok(target(format!("unix:{path}"), AddressKind::Unix, "", false));
        }
        Parts::Tcp { host, port } => (host, port),
    };
    let (shown, kind) = match host.parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() => {
            return Err(format!(
                "to HAProxy, {} is the address that the client came to; write the server's own",
                quoted(&ip.to_string())
            ));
        }
        Ok(ip) => (host_of(ip), AddressKind::Ip),
        Err(_) => (host.into(), AddressKind::Host),
    };
    let port = match port {
        None if host.starts_with('_') => {
            return Ok(target(shown, AddressKind::Discover, host, false));
        }
        // Such a variable nearly always holds the port too, and `check` says so if it does not.
        None if has_variables && host.ends_with('}') => {
            return Ok(target(shown, kind, host, false));
        }
        None | Some("0" | "+0") => return Ok(target(format!("{shown}:*"), kind, host, true)),
        Some(port) if has_variables && port.contains('$') => port.into(),
        Some(offset) if offset.starts_with(['+', '-']) => {
            let moved = only_port.zip(offset.parse::<i32>().ok());
            let port =
                moved.and_then(|(port, by)| u16::try_from(by.checked_add(port.into())?).ok());
            port.ok_or("ringlb cannot add an offset to the port that a client came to")?
                .to_string()
        }
        Some(port) => parse_number::<u16>(port)?.to_string(),
    };
    Ok(target(format!("{shown}:{port}"), kind, host, false))
}

/// The address of `source`, and what follows `usesrc`.
pub fn source(address: &str, usesrc: Option<&str>) -> Result<Source> {
    match (parts(address)?, usesrc) {
        (_, Some("client" | "clientip")) => Ok(Source::Client),
        (_, Some(_)) => unsupported("usesrc ADDRESS"),
        (
            Parts::Tcp {
                host,
                port: None | Some("0"),
            },
            None,
        ) => match host.parse::<IpAddr>() {
            Ok(ip) if ip.is_unspecified() => Ok(Source::System),
            Ok(ip) => Ok(Source::Address(ip)),
            Err(_) => Err(format!("the source {} is not an IP address", quoted(host))),
        },
        _ => Err("ringlb cannot choose the port that it connects from".into()),
    }
}

pub fn name_server(text: &str) -> Option<SocketAddr> {
    let bare = text.split_once('@').map_or(text, |(_, bare)| bare);
    let Ok(Parts::Tcp { host, port }) = parts(bare) else {
        return None;
    };
    Some(SocketAddr::new(
        host.parse().ok()?,
        port.unwrap_or("53").parse().ok()?,
    ))
}
