//! One of a pool's `upstreams`.

use std::num::NonZeroU32;

use super::address;
use super::diagnostic::{Fault, Result};
use super::endpoint::{Endpoint, Query, Target};
use super::health::Health;
use super::key::{Key, Kind};
use super::policy::{Policy, Source};
use super::section::{Section, section};
use super::setting::{Entries, Shown, settings};
use super::table::Table;
use super::value::Value;
use crate::ring::{Layout, Weight};

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct Upstream {
        target: Target, flatten();
        /// Its name on the ring and in logs. By default, the address as written.
        name: String, read(|value| value.name()), default_from(default_name);
        // `fit_to_pool` sets the default.
        /// Its share of the keys, relative to the others. 0 drains it. The default is 1, or 100 in
        /// the go-zero layout.
        weight: Weight, default_from(|_| Ok(Weight::ZERO));
        /// Use it only while no other upstream is up.
        backup: bool = "false";
        /// Its tier: the lowest number with an upstream up takes all clients. Backups rank last.
        priority: u16 = "0";
        /// The most open connections. Further clients go to their next upstream in failover order.
        max_connections: Option<NonZeroU32>;
        /// The port to check, in place of the pool's `health.port`.
        health_port: Option<u16>, kind(Kind::Whole(1, 65535));
    }
}

settings! {
    Weight: Kind::Decimal(0, 10_000), |value| value.thousandths().map(Self::from_thousandths);
}

impl Upstream {
    /// Fills in the defaults that come from its pool, and refuses what the pool's settings cannot
    /// work with.
    pub(super) fn fit_to_pool(&mut self, table: &Table, policy: &Policy, health: &Health) {
        let Policy { source, layout, .. } = *policy;
        if table.written("weight").is_none() {
            self.weight = layout.default_weight();
        }
        if self.health_port.is_some() {
            let when = match (&self.target, &health.check) {
                (Target::Fixed(Endpoint::Unix(_)), _) => Some("on a Unix socket"),
                (_, None) => Some("with check = \"none\""),
                _ => None,
            };
            if let Some(when) = when {
                table.refuse_unused("health_port", when, "remove it");
            }
        }
        let lacks_check_port = health.check.is_some() && self.health_port.or(health.port).is_none();
        let (problem, help) = match (&self.target, source) {
            (
                Target::Fixed(Endpoint::Tcp(address) | Endpoint::Scoped(address, _)),
                Source::Address(source),
            ) if source.is_ipv4() != address.is_ipv4() => (
                format!(
                    "`{address}` cannot be reached from `source` {source}, which is of the other IP family"
                ),
                "use one family for both",
            ),
            (Target::Fixed(Endpoint::Unix(_)), Source::Address(_) | Source::Client) => (
                "`source` and `transparent` have no effect on a Unix socket".into(),
                "remove the setting, or move this upstream to another pool",
            ),
            (Target::Fixed(Endpoint::Unix(_)), _) if health.port.is_some() => (
                "a Unix socket has no `health.port` to check".into(),
                "remove the setting, or move this upstream to another pool",
            ),
            (Target::Lookup(Query::Srv { .. }), _)
                if matches!(layout, Layout::Falcon | Layout::Md5 | Layout::GoZero) =>
            {
                (
                    format!(
                        "the {} layout cannot honour the weights of SRV records",
                        layout.name()
                    ),
                    "use the murmur3 layout, or discover by host:port",
                )
            }
            (target, _) if target.uses_client_port() && lacks_check_port => (
                "with `*` for its port, this upstream has none to check".into(),
                "give the pool `health.port = 8080`, or `health.check = \"none\"`",
            ),
            _ => return,
        };
        table.refuse(target_value(table).fault(problem).help(help));
    }
}

/// If there is none to take, the target has reported why.
fn default_name(table: &Table) -> Result<String> {
    target_value(table).text().map_err(|_| Fault::reported())
}

/// The upstream's `discover` if it has one, and else its `address`.
pub(super) fn target_value<'a>(table: &Table<'a>) -> Value<'a> {
    table
        .written("discover")
        .unwrap_or_else(|| table.get("address"))
}

/// A target is written as either `address` or `discover`.
impl Section for Target {
    fn keys() -> Vec<Key> {
        let discover = "host:port adds a member for each A and AAAA record, and \
                        _service._tcp.host one for each SRV target.";
        vec![
            Key::new(
                "address",
                Kind::Text,
                "IP:port, host:port or unix:PATH. host:* takes the port that the client connected to.",
            ),
            Key::new("discover", Kind::Text, discover),
        ]
    }

    fn from_table(table: &Table) -> Result<Self> {
        match (table.written("address"), table.written("discover")) {
            (Some(value), None) => address::target(&value),
            (None, Some(value)) => {
                let help = "remove it: each member is named after its record";
                table.refuse_unused("name", "with `discover`", help);
                let query = address::discovery(&value)?;
                if matches!(query, Query::Srv { .. }) {
                    for key in ["weight", "priority"] {
                        let help = format!("remove it: each record has its own {key}");
                        table.refuse_unused(key, "on SRV records", &help);
                    }
                }
                Ok(Self::Lookup(query))
            }
            (Some(_), Some(value)) => Err(value
                .fault("an upstream has either `address` or `discover`")
                .help("remove one of the two")),
            (None, None) => Err(table
                .fault("this upstream has no `address`")
                .help("add address = \"host:port\", or `discover`")),
        }
    }

    fn entries(&self) -> Entries {
        vec![match self {
            Self::Fixed(endpoint) => ("address", Shown::text(endpoint)),
            Self::Lookup(query) if query.discovers() => ("discover", Shown::text(query)),
            Self::Lookup(query) => ("address", Shown::text(query)),
        }]
    }
}
