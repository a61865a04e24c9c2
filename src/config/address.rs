//! Addresses, networks, host names and paths.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Component, Path, PathBuf};

use ipnet::IpNet;

use super::diagnostic::{Fault, Result, quoted};
use super::endpoint::{CLIENT_PORT, Endpoint, ListenAddress, Query, Target, with_port_number};
use super::key::Kind;
use super::setting::{Setting, Shown, settings};
use super::value::Value;

/// What `sockaddr_un` holds, less the closing zero.
const LONGEST_SOCKET_PATH: usize = 107;
const LONGEST_HOST: usize = 253;
const LONGEST_INTERFACE: usize = 15;

settings! {
    SocketAddr: Kind::Text, bind_address;
    IpAddr: Kind::Text, ip_address;
    IpNet: Kind::Text, network;
}

/// A relative path starts from the config file's folder.
impl Setting for PathBuf {
    fn kind() -> Kind {
        Kind::Text
    }

    fn read(value: &Value) -> Result<Self> {
        Ok(file_path(&value.text()?, value.context.folder))
    }

    fn show(&self) -> Shown {
        Shown::text(self.display())
    }
}

/// One of a listener's addresses, on one port.
pub(super) fn listen_address(value: &Value, text: &str) -> Result<ListenAddress> {
    if let Some(path) = after_unix(text) {
        return socket_path(value, path).map(ListenAddress::Unix);
    }
    match split_port(value, text)? {
        ("" | "*", port) => Ok(ListenAddress::Any(port)),
        (_, port) => ip_and_port(value, text, port).map(ListenAddress::Ip),
    }
}

/// `IP:port`, where the port may be 0.
fn bind_address(value: &Value) -> Result<SocketAddr> {
    let text = value.text()?;
    if after_unix(&text).is_some() || is_path(&text) {
        let fault = value.must_be("an IP address and a port");
        return Err(fault.help("write \"127.0.0.1:9900\" for this machine only"));
    }
    ip_and_port(value, &text, split_port(value, &text)?.1)
}

fn ip_and_port(value: &Value, text: &str, port: u16) -> Result<SocketAddr> {
    socket_address(text).ok_or_else(|| {
        value.must_be("an IP address and a port").help(format!(
            "write \"127.0.0.1:{port}\" for this machine only, or \"0.0.0.0:{port}\" for every IPv4 address"
        ))
    })
}

pub(super) fn name_server(value: &Value) -> Result<SocketAddr> {
    let text = value.text()?;
    let address = socket_address(&text).or_else(|| Some((ip(&text)?, 53).into()));
    address
        .filter(|address| address.port() != 0)
        .ok_or_else(|| value.must_be("an IP address, with or without a port"))
}

/// An upstream's `address`.
pub(super) fn target(value: &Value) -> Result<Target> {
    let text = value.text()?;
    if let Some(path) = after_unix(&text) {
        return Ok(Target::Fixed(Endpoint::Unix(socket_path(value, path)?)));
    }
    if is_service(&text) {
        let fault = value.fault(format!("{} is the name of SRV records", quoted(&text)));
        return Err(fault.help("write it as { discover = \"...\" }"));
    }
    let (host, port) = split_upstream_port(value, &text)?;
    match socket_address(&with_port_number(&text)) {
        Some(address) if !address.ip().is_unspecified() => {
            Ok(Target::Fixed(Endpoint::Tcp(address)))
        }
        None if host.starts_with('[') && host.contains('%') => {
            scoped(value, &text).map(Target::Fixed)
        }
        None if !matches!(host, "" | "*") => Ok(Target::Lookup(Query::Host {
            host: host_name(value, host)?,
            port,
        })),
        _ => Err(value
            .fault(format!("{} names no machine to connect to", quoted(&text)))
            .help(format!(
                "write \"{}\" for this one",
                Endpoint::Tcp((Ipv4Addr::LOCALHOST, port).into())
            ))),
    }
}

/// A link-local address with the name of its interface, which need not exist yet.
fn scoped(value: &Value, text: &str) -> Result<Endpoint> {
    let fault = |problem: &str| value.fault(format!("{} {problem}", quoted(text)));
    let Some(Endpoint::Scoped(address, interface)) = Endpoint::parse_tcp(text) else {
        return Err(fault("is not an IPv6 address").help("write it as in \"[fe80::5%eth0]:443\""));
    };
    let is_odd = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    if !(1..=LONGEST_INTERFACE).contains(&interface.len()) || interface.contains(is_odd) {
        return Err(fault("names no network interface").help("`ip link` lists their names"));
    }
    match address.ip() {
        IpAddr::V6(ip) if ip.is_unicast_link_local() => Ok(Endpoint::Scoped(address, interface)),
        _ => Err(fault("is not link-local, so its interface has no effect")
            .help(format!("write \"{}\"", Endpoint::Tcp(address)))),
    }
}

/// An upstream's `discover`.
pub(super) fn discovery(value: &Value) -> Result<Query> {
    let text = value.text()?;
    if is_service(&text) {
        return Ok(Query::Srv {
            name: host_name(value, &text)?,
        });
    }
    let is_fixed = socket_address(&with_port_number(&text)).is_some() || is_path(&text);
    if is_fixed || after_unix(&text).is_some() {
        return Err(value
            .must_be("a DNS name")
            .help("use `address` for a fixed address"));
    }
    let (host, port) = split_upstream_port(value, &text)?;
    if host.starts_with('_') && host.to_ascii_lowercase().contains("._tcp.") {
        return Err(value
            .fault("SRV records bring their own ports")
            .help(format!("leave out `:{port}`")));
    }
    Ok(Query::Records {
        host: host_name(value, host)?,
        port,
    })
}

fn ip_address(value: &Value) -> Result<IpAddr> {
    ip(&value.text()?).ok_or_else(|| value.must_be("an IP address without a port"))
}

/// A network, or one address. IPv4-mapped ones become IPv4, as clients' addresses do.
fn network(value: &Value) -> Result<IpNet> {
    let text = value.text()?;
    let parsed = || match text.split_once('/') {
        None => ip(&text).map(IpNet::from),
        Some((address, prefix)) => {
            let address: IpAddr = unbracketed(address.trim()).parse().ok()?;
            let prefix: u8 = prefix.trim().parse().ok()?;
            let plain = address.to_canonical();
            let mapped_bits = if plain == address { 0 } else { 96 };
            IpNet::new(plain, prefix.checked_sub(mapped_bits)?).ok()
        }
    };
    parsed().map(|network| network.trunc()).ok_or_else(|| {
        let fault = value.fault(format!("{} is not a network", quoted(&text)));
        fault.help(
            "write one in each string, such as \"10.0.0.0/8\", \"2001:db8::/32\" or \"192.0.2.1\"",
        )
    })
}

/// A DNS name as it goes over the wire: lower-case ASCII, with punycode where needed. A trailing
/// dot stays, because it keeps a resolver from trying its search domains.
pub(super) fn host_name(value: &Value, text: &str) -> Result<String> {
    let name = dns_name(value, text)?;
    let last_label = name
        .trim_end_matches('.')
        .rsplit('.')
        .next()
        .unwrap_or_default();
    if last_label.bytes().all(|byte| byte.is_ascii_digit()) {
        let fault = value.fault(format!("{} is not an IP address", quoted(text)));
        return Err(fault.help("IPv4 has four numbers from 0 to 255, without leading zeros"));
    }
    Ok(name)
}

/// Like [`host_name`], but the last label may be a number.
pub(super) fn dns_name(value: &Value, text: &str) -> Result<String> {
    let invalid = |help| {
        value
            .fault(format!("{} is not a host name", quoted(text)))
            .help(help)
    };
    let too_long = "a name has at most 253 characters, and 1 to 63 between dots";
    if text.chars().count() > LONGEST_HOST + 1 {
        return Err(invalid(too_long));
    }
    let name = if text.is_ascii() {
        Some(text.to_ascii_lowercase())
    } else {
        idna::domain_to_ascii(text).ok()
    };
    let name = name
        .filter(|name| {
            name.bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        })
        .ok_or_else(|| invalid("a name has only letters, digits, `-`, `_` and dots"))?;
    let bare = name.strip_suffix('.').unwrap_or(&name);
    if bare.len() > LONGEST_HOST
        || bare
            .split('.')
            .any(|label| !(1..=63).contains(&label.len()))
    {
        return Err(invalid(too_long));
    }
    Ok(name)
}

fn file_path(text: &str, folder: &Path) -> PathBuf {
    let path = folder.join(text);
    path.components()
        .filter(|part| *part != Component::CurDir)
        .collect()
}

pub(super) fn socket_path(value: &Value, text: &str) -> Result<PathBuf> {
    let path = file_path(text, value.context.folder);
    let length = path.as_os_str().len();
    if Path::new(text).file_name().is_none() {
        Err(value
            .fault("the path of the socket is missing")
            .help("write it as in \"unix:/run/app.sock\""))
    } else if length > LONGEST_SOCKET_PATH {
        let problem = format!(
            "the socket's path is {length} bytes long, and the system allows {LONGEST_SOCKET_PATH}"
        );
        Err(value
            .fault(problem)
            .help("choose a shorter one, such as in /run"))
    } else {
        Ok(path)
    }
}

pub(super) fn after_unix(text: &str) -> Option<&str> {
    let (scheme, path) = text.split_once(':')?;
    scheme
        .eq_ignore_ascii_case("unix")
        .then(|| path.trim_start())
}

/// An address, with or without brackets. An IPv4-mapped one is its IPv4 address.
pub(super) fn ip(text: &str) -> Option<IpAddr> {
    Some(unbracketed(text).parse::<IpAddr>().ok()?.to_canonical())
}

fn unbracketed(text: &str) -> &str {
    let inner = text
        .strip_prefix('[')
        .and_then(|text| text.strip_suffix(']'));
    inner.unwrap_or(text)
}

fn socket_address(text: &str) -> Option<SocketAddr> {
    let mut address: SocketAddr = text.parse().ok()?;
    address.set_ip(address.ip().to_canonical());
    Some(address)
}

fn is_service(text: &str) -> bool {
    text.starts_with('_') && !text.contains(':')
}

fn is_path(text: &str) -> bool {
    text.starts_with(['/', '.']) || text.ends_with(".sock")
}

fn split_upstream_port<'t>(value: &Value, text: &'t str) -> Result<(&'t str, u16)> {
    if let Some(host) = text.strip_suffix(":*") {
        split_port(value, &with_port_number(text))?;
        return Ok((host, CLIENT_PORT));
    }
    match split_port(value, text)? {
        (_, 0) => Err(value
            .fault("port 0 cannot be connected to")
            .help("write the port that the server listens on, or `*` for the one that the client connected to")),
        parts => Ok(parts),
    }
}

fn split_port<'t>(value: &Value, text: &'t str) -> Result<(&'t str, u16)> {
    let fault = |problem: &str| value.fault(format!("{} {problem}", quoted(text)));
    if text.contains("://") {
        return Err(
            fault("is a URL").help("write only the host and the port, as in \"192.0.2.1:80\"")
        );
    }
    let Some((host, port)) = text.rsplit_once(':').filter(|_| !text.ends_with(']')) else {
        return Err(without_port(value, text));
    };
    if host.contains(':') && unbracketed(host) == host {
        if host.parse::<Ipv6Addr>().is_err() && text.parse::<Ipv6Addr>().is_err() {
            return Err(fault("is not one address").help("write one host and port in each string"));
        }
        return Err(fault("needs brackets").help("write IPv6 as in \"[2001:db8::1]:443\""));
    }
    Ok((host, self::port(value, port)?))
}

pub(super) fn port(value: &Value, text: &str) -> Result<u16> {
    let number = text.parse().ok().filter(|_| !text.starts_with('+'));
    number.ok_or_else(|| {
        let fault = value.fault(format!("{} is not a port", quoted(text)));
        fault.help(match text.split_once([' ', ',', '-']) {
            Some((port, _)) if port.parse::<u16>().is_ok() => {
                format!(
                    "end it at `:{port}`: each address is a string of its own, and each option a key"
                )
            }
            _ => "a port is a number up to 65535".into(),
        })
    })
}

fn without_port(value: &Value, text: &str) -> Fault {
    let fault = |problem: &str| value.fault(format!("{} {problem}", quoted(text)));
    if let Ok(port) = text.parse::<u16>() {
        fault("is only a port").help(format!("add an address, as in \"127.0.0.1:{port}\""))
    } else if is_path(text) {
        fault("looks like a path").help("write `unix:` before the path of a socket")
    } else if text.contains('/') {
        fault("is not one address").help("write the host and the port, as in \"192.0.2.1:80\"")
    } else {
        fault("has no port").help("add one, as in `:443`")
    }
}
