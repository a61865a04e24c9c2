//! Advice for an `address` that was written as a `host` and a `port`.

use std::net::Ipv6Addr;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::address;
use super::diagnostic::Fault;
use super::mistakes::Mistakes;

const PARTS: [&str; 4] = ["host", "hostname", "ip", "port"];

/// For each table that has an `address`, the host to suggest if the file names none.
fn example_host(table: &str) -> Option<&'static str> {
    match table {
        "listener" => Some("*"),
        "admin" => Some("127.0.0.1"),
        "upstreams" => Some("192.0.2.1"),
        _ => None,
    }
}

/// Whether [`join`] deals with this key of the table `table`.
pub(super) fn is_part(table: &str, key: &str) -> bool {
    PARTS.contains(&key) && example_host(table).is_some()
}

/// Reports the parts as one mistake, and puts the address that they make in their place.
pub(super) fn join(name: &str, table: &mut DeTable, mistakes: &Mistakes) {
    let Some(example) = example_host(name) else {
        return;
    };
    let parts = PARTS.iter().filter_map(|part| table.remove_entry(*part));
    let mut parts: Vec<_> = parts.collect();
    parts.sort_by_key(|(key, _)| key.span().start);
    let Some((first, _)) = parts.first() else {
        return;
    };
    let fault = Fault::new(Some(first.span()), format!("unknown key `{first}`"));
    let keys: Vec<_> = parts.iter().map(|(key, _)| format!("`{key}`")).collect();
    let remove = format!("remove {}", keys.join(" and "));

    let key = match table.contains_key("discover") {
        true => "discover",
        false => "address",
    };
    let written = table.get(key).map(|value| value.get_ref().as_str());
    if written.is_some_and(|text| text.is_none_or(is_whole)) {
        let perhaps = match (name, first.get_ref() == "port") {
            ("upstreams", true) => "; to check another port, set `health_port`",
            ("admin", false) => "; the names that HTTP answers to are `hosts`",
            _ => "",
        };
        let help = format!("{remove}: `{key}` has both the host and the port{perhaps}");
        return mistakes.add(fault.help(help));
    }
    let part = |is_port: bool| {
        let mut parts = parts.iter();
        let (_, value) = parts.find(|(key, _)| (key.get_ref() == "port") == is_port)?;
        match value.get_ref() {
            DeValue::Integer(number) => Some(number.as_str()),
            value => value.as_str(),
        }
    };
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "*-.:[]_".contains(c);
    let host = written.flatten().or(part(false));
    let host = host.filter(|host| host.len() < 256 && host.chars().all(is_plain));
    let port = part(true).and_then(|port| port.parse::<u16>().ok());
    let whole = match (host.unwrap_or(example), port.unwrap_or(443)) {
        (host, _) if is_whole(host) => host.to_owned(),
        (host, port) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
        (host, port) => format!("{host}:{port}"),
    };
    let help =
        format!("the host and the port go together: write `{key} = \"{whole}\"`, and {remove}");
    mistakes.add(fault.help(help));
    let value = Spanned::new(first.span(), DeValue::String(whole.into()));
    table.insert(Spanned::new(first.span(), key.into()), value);
}

fn is_whole(text: &str) -> bool {
    text.starts_with('_') || (text.contains(':') && address::ip(text).is_none())
}
