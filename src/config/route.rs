//! A listener's `routes`.

use std::fmt;

use foldhash::{HashSet, HashSetExt};
use ipnet::IpNet;
use toml::de::DeValue;

use super::address;
use super::diagnostic::{Fault, Result, quoted};
use super::key::Kind;
use super::limits::MAX_ROUTES;
use super::section::{Section, section};
use super::setting::{Setting, Shown, settings, words};
use super::table::Table;
use super::value::Value;
pub use crate::wire::protocol::Protocol;

section! {
    /// A route as it is written.
    struct RouteTable {
        /// Server names: exact, or *.example.com for every name below it.
        sni: Vec<NamePattern>, read(|value| matchers(value, NamePattern::Any, name_pattern));
        /// ALPN protocols, such as h2. The client must offer one of them.
        alpn: Vec<Option<String>>,
            read(|value| matchers(value, None, |protocol| protocol.name().map(Some)));
        /// Client networks. Routes that match by them beat all others, the longest prefix first.
        from: Vec<Option<IpNet>>, read(|value| matchers(value, None, Option::read));
        /// What the client's first bytes are. A client that sends none within hello_timeout
        /// matches no protocol, and goes to the listener's pool.
        protocol: Vec<Option<Protocol>>, read(|value| matchers(value, None, Option::read));
        /// The pool for the clients that match.
        pool: Option<usize>, kind(Kind::Text), read(|value| value.optional(pool_index));
        /// In place of a pool: close the clients that match.
        reject: bool = "false";
    }
}

words! {
    impl Protocol {
        Tls = "tls",
        Ssh = "ssh",
        Http = "http",
    }
}

/// A route that is written with lists becomes one of these for each combination.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub from: Option<IpNet>,
    pub name: NamePattern,
    pub alpn: Option<String>,
    /// Never set beside a name or `alpn`, which imply TLS.
    pub protocol: Option<Protocol>,
    /// An index into `Config::pools`. `None` rejects the client.
    pub pool: Option<usize>,
}

impl Route {
    /// Whether it matches by what is in a ClientHello.
    pub fn reads_hello(&self) -> bool {
        self.name != NamePattern::Any || self.alpn.is_some()
    }
}

/// What the route matches, such as `*.example.com with h2` or `protocol ssh from 10.0.0.0/8`.
impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.protocol {
            Some(protocol) => write!(f, "protocol {}", protocol.show())?,
            None if self.reads_hello() => self.name.fmt(f)?,
            None => f.write_str("any client")?,
        }
        if let Some(alpn) = &self.alpn {
            write!(f, " with {alpn}")?;
        }
        self.from.map_or(Ok(()), |from| write!(f, " from {from}"))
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

impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(name) => f.write_str(name),
            Self::Below(domain) => write!(f, "*.{domain}"),
            Self::Any => f.write_str("any name"),
        }
    }
}

settings! {
    NamePattern: Kind::Text, name_pattern;
}

/// One table in the file can be many routes, so routes are read as a whole list.
impl Setting for Vec<Route> {
    fn kind() -> Kind {
        Vec::<RouteTable>::kind()
    }

    fn read(value: &Value) -> Result<Self> {
        read_all(value)
    }

    fn show(&self) -> Shown {
        Shown::List(self.iter().map(Shown::text).collect())
    }
}

fn read_all(list: &Value) -> Result<Vec<Route>> {
    let tables = list
        .written
        .and_then(DeValue::as_array)
        .map_or(0, |all| all.len());
    let (mut all, mut seen) = (Vec::with_capacity(tables), HashSet::with_capacity(tables));
    list.list(|value| {
        let table = Table::of(value)?;
        let routes = combinations(&table)?;
        for (index, route) in routes.iter().enumerate() {
            let (name, alpn) = (route.name.clone(), route.alpn.clone());
            if !seen.insert((route.from, name, alpn, route.protocol)) {
                let names = table.get("sni").items();
                let per_name = routes.len() / names.len().max(1);
                let problem = format!("duplicate route for {}", quoted(&route.to_string()));
                let fault = names.get(index / per_name).unwrap_or(value).fault(problem);
                return Err(
                    fault.help("this listener has that route already; remove one of the two")
                );
            }
        }
        all.extend(routes);
        Ok(())
    })?;
    Ok(all)
}

/// The routes that one table stands for, name by name.
fn combinations(table: &Table) -> Result<Vec<Route>> {
    let has = |key| table.written(key).is_some();
    let reads_hello = has("sni") || has("alpn");
    if !reads_hello && !has("from") && !has("protocol") {
        let fault = table.fault("a route needs `sni`, `alpn`, `from` or `protocol`");
        table.refuse(fault.help("for all other clients, set the listener's own `pool`"));
    }
    let RouteTable {
        sni,
        alpn,
        from,
        mut protocol,
        pool,
        reject,
    } = RouteTable::from_table(table)?;
    if pool.is_none() && !reject {
        let fault = table.fault("this route has no `pool`");
        return Err(fault.help("name one for its clients, or close them with `reject = true`"));
    } else if pool.is_some() && reject {
        let fault = table
            .get("reject")
            .fault("a route that rejects has no `pool`");
        return Err(fault.help("remove one of the two"));
    }
    if reads_hello {
        if protocol
            .iter()
            .flatten()
            .any(|protocol| *protocol != Protocol::Tls)
        {
            let fault = table.get("protocol").fault("only TLS has `sni` and `alpn`");
            return Err(fault.help("remove `protocol`, or give it a route of its own"));
        }
        protocol = vec![None];
    }
    let lengths = [sni.len(), alpn.len(), from.len(), protocol.len()];
    count_routes(table, lengths.into_iter().fold(1, usize::saturating_mul))?;
    let mut routes = Vec::new();
    for (name, alpn) in sni
        .iter()
        .flat_map(|name| alpn.iter().map(move |alpn| (name, alpn)))
    {
        for &from in &from {
            routes.extend(protocol.iter().map(|&protocol| Route {
                from,
                name: name.clone(),
                alpn: alpn.clone(),
                protocol,
                pool,
            }));
        }
    }
    Ok(routes)
}

/// Counts routes against the limit, before they take any memory.
fn count_routes(table: &Table, count: usize) -> Result<()> {
    let left = &table.context.routes_left;
    let Some(rest) = left.get().checked_sub(count) else {
        let problem = format!("there are more routes than the limit of {MAX_ROUTES}");
        let fault = table.fault(problem);
        return Err(fault.help("each combination of a route's lists counts as one"));
    };
    left.set(rest);
    Ok(())
}

/// The index in `Config::pools` of the pool that `value` names.
pub(super) fn pool_index(value: &Value) -> Result<usize> {
    let name = value.name()?;
    let pools = value.context.pools.as_deref().ok_or_else(Fault::reported)?;
    pools.binary_search(&name).map_err(|_| {
        let fault = value.fault(format!("unknown pool {}", quoted(&name)));
        match pools {
            _ if name.contains(':') => {
                fault.help("write a pool's name here, and the address in that pool's `upstreams`")
            }
            [] if name.contains(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c)) => {
                fault.help(format!("add [pool.{name:?}] with its `upstreams`"))
            }
            [] => fault.help(format!("add [pool.{name}] with its `upstreams`")),
            _ => fault.choose(&name, pools.iter().map(String::as_str)),
        }
    })
}

/// What one of a route's keys matches: each of its items, or `any` if it is left out.
fn matchers<T>(value: &Value, any: T, read: fn(&Value) -> Result<T>) -> Result<Vec<T>> {
    if !value.is_written() {
        return Ok(vec![any]);
    }
    let items = value.list(read)?;
    if items.is_empty() {
        return Err(value
            .fault(format!("an empty `{}` matches nothing", value.key_name()))
            .help("leave it out to match anything"));
    }
    Ok(items)
}

fn name_pattern(value: &Value) -> Result<NamePattern> {
    let text = value.text()?;
    let below = text.strip_prefix("*.");
    let name = below.unwrap_or(&text);
    if name.contains('*') || name.starts_with('.') {
        let fault = value.fault(format!("{} is not a name or a wildcard", quoted(&text)));
        return Err(fault.help("a wildcard is written as in \"*.example.com\"; for all other names, set the listener's own `pool`"));
    }
    let name = address::dns_name(value, name)?
        .trim_end_matches('.')
        .to_owned();
    Ok(match below {
        Some(_) => NamePattern::Below(name),
        None => NamePattern::Exact(name),
    })
}
