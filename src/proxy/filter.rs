//! Which connections an operator means.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::config::names_listener;

/// A connection matches if all that is set holds for it.
///
/// An unknown field is refused, since ignoring it would close more than was asked.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    /// Any of these.
    pub ids: Vec<u64>,
    pub client: Option<Clients>,
    /// Its address as bound, or only its port.
    pub listener: Option<String>,
    pub pool: Option<String>,
    /// Its name, or else the address that was dialled.
    pub upstream: Option<String>,
    /// As typed. Each pool normalises it in its own way.
    pub key: Option<String>,
    /// No byte has moved for at least this long.
    pub idle: Option<Duration>,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether `listener` is unset, or names the one that is bound to `address`.
    pub fn has_listener(&self, address: &str) -> bool {
        (self.listener.as_deref()).is_none_or(|wanted| names_listener(wanted, address))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Clients {
    Network(IpNet),
    /// One address and port.
    Exactly(SocketAddr),
    Unix,
}

impl Clients {
    pub fn contains(self, client: Option<SocketAddr>) -> bool {
        match (self, client) {
            (Self::Network(network), Some(client)) => network.contains(&client.ip().to_canonical()),
            (Self::Exactly(one), Some(client)) => {
                (one.ip().to_canonical(), one.port()) == (client.ip().to_canonical(), client.port())
            }
            (Self::Unix, None) => true,
            _ => false,
        }
    }
}

impl FromStr for Clients {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let network = || {
            let (address, prefix) = text.split_once('/').unzip();
            let address = address.unwrap_or(text).trim_matches(['[', ']']);
            let address: IpAddr = address.parse().ok()?;
            let plain = address.to_canonical();
            let Some(prefix) = prefix else {
                return Some(plain.into());
            };
            let mapped_bits = if plain == address { 0 } else { 96 };
            IpNet::new(plain, prefix.parse::<u8>().ok()?.checked_sub(mapped_bits)?).ok()
        };
        (network().map(Self::Network))
            .or_else(|| text.parse().ok().map(Self::Exactly))
            .or((text == "unix").then_some(Self::Unix))
            .ok_or("write it as 203.0.113.7, 203.0.113.7:50122, 203.0.113.0/24 or unix")
    }
}

impl TryFrom<String> for Clients {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Clients> for String {
    fn from(clients: Clients) -> Self {
        match clients {
            Clients::Network(network) => network.to_string(),
            Clients::Exactly(one) => one.to_string(),
            Clients::Unix => "unix".into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_are_named_as_any_output_shows_them() {
        for (written, client, matches) in [
            ("192.0.2.7", "192.0.2.7:9", true),
            ("192.0.2.7", "192.0.2.70:9", false),
            ("192.0.2.7:9", "192.0.2.7:9", true),
            ("192.0.2.7:9", "192.0.2.7:10", false),
            ("192.0.2.1/24", "[::ffff:192.0.2.7]:9", true),
            ("::ffff:192.0.2.0/120", "192.0.2.7:9", true),
            ("[2001:db8::1]", "[2001:db8::1]:9", true),
            ("[2001:db8::1]:9", "[2001:db8::1]:9", true),
            ("2001:db8::/64", "[2001:db8:1::1]:9", false),
            ("0.0.0.0/0", "unix", false),
            ("unix", "unix", true),
        ] {
            let clients: Clients = written.parse().unwrap();
            assert_eq!(clients.contains(client.parse().ok()), matches, "{written}");
            assert_eq!(String::from(clients).parse(), Ok(clients));
        }
        for wrong in ["", "192.0.2", "192.0.2.7/33", "192.0.2.7/", "host.test"] {
            assert!(wrong.parse::<Clients>().is_err(), "{wrong}");
        }
    }
}
