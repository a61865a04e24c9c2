//! Times, flags and addresses.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use crate::import::findings::{Findings, Place, Result, quoted};
use crate::import::model::{AddressKind, ListenAddress, parse_number, parse_ports};

/// Such as `1h 30m`. A bare number is seconds.
pub fn time(text: &str) -> Result<Duration> {
    let not_a_time = || format!("{} is not a time", quoted(text));
    let (mut rest, mut total) = (text.trim(), Duration::ZERO);
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        let (unit, after) =
            after.split_at(after.bytes().take_while(u8::is_ascii_alphabetic).count());
        let milliseconds: u64 = match unit {
            "ms" => 1,
            "" | "s" => 1000,
            "m" => 60_000,
            "h" => 3_600_000,
            "d" => 86_400_000,
            "w" => 7 * 86_400_000,
            _ => return Err(not_a_time()),
        };
        let number: u32 = number.parse().map_err(|_| not_a_time())?;
        total = total.saturating_add(Duration::from_millis(milliseconds * u64::from(number)));
        rest = after.trim_start();
    }
    Ok(total)
}

pub fn flag(text: &str) -> Result<bool> {
    match text.to_ascii_lowercase().as_str() {
        "on" => Ok(true),
        "off" => Ok(false),
        _ => Err(format!("{} is neither `on` nor `off`", quoted(text))),
    }
}

/// The name in `$name` or `${name}`, if that is all of `text`.
pub fn variable(text: &str) -> Option<String> {
    let name = text.strip_prefix('$')?;
    let name = name
        .strip_prefix('{')
        .and_then(|name| name.strip_suffix('}'))
        .unwrap_or(name);
    let is_name = !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
    is_name.then(|| name.to_ascii_lowercase())
}

pub fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, Some(port)),
        _ => (text, None),
    }
}

pub fn ip(host: &str) -> Option<IpAddr> {
    host.trim_start_matches('[')
        .trim_end_matches(']')
        .parse()
        .ok()
}

/// The arguments of `resolver`. Empty for the system's.
pub fn name_servers(words: &[&str], place: &Place, findings: &mut Findings) -> Vec<SocketAddr> {
    if words.iter().any(|word| word.ends_with("=off")) {
        findings.note(place, "ringlb looks up both IPv4 and IPv6 addresses");
    }
    let server = |text: &&str| {
        let (host, port) = split_port(text);
        Some((ip(host)?, port.unwrap_or("53").parse().ok()?).into())
    };
    let addresses = words.iter().filter(|word| !word.contains('='));
    Option::from_iter(addresses.map(server)).unwrap_or_else(|| {
        findings.note(
            place,
            "ringlb needs a name server's IP address, so it asks the system's",
        );
        Vec::new()
    })
}

pub fn listening(text: &str, is_v6_only: bool) -> Result<ListenAddress> {
    if let Some(path) = text.strip_prefix("unix:") {
        return Ok(ListenAddress::Unix(path.into()));
    }
    let (host, ports) = match split_port(text) {
        (host, Some(ports)) => (host, ports),
        (ports, None) => ("*", ports),
    };
    let ip = match host {
        "*" => Ipv4Addr::UNSPECIFIED.into(),
        "localhost" => Ipv4Addr::LOCALHOST.into(),
        _ => ip(host).ok_or_else(|| {
            format!(
                "ringlb listens on IP addresses only; write the one that {} stands for",
                quoted(host)
            )
        })?,
    };
    let is_both = ip.is_ipv6() && ip.is_unspecified() && !is_v6_only;
    Ok(ListenAddress::Tcp(
        (!is_both).then_some(ip),
        parse_ports(ports)?,
    ))
}

/// What kind of upstream `text` is. It stays as it is written, because the ring hashes that.
pub fn server_kind(text: &str) -> Result<AddressKind> {
    if text.contains('$') {
        return Err(format!(
            "{} is only known once a client is there, or is still a template",
            quoted(text)
        ));
    } else if text.starts_with("unix:") {
        return Ok(AddressKind::Unix);
    }
    let (host, port) = split_port(text);
    parse_number::<u16>(port.ok_or_else(|| format!("{} has no port", quoted(text)))?)?;
    Ok(ip(host).map_or(AddressKind::Host, |_| AddressKind::Ip))
}
