//! A listener's `routes`.

use std::collections::HashSet;
use std::fmt;

use super::address;
use super::diagnostic::{Result, quoted};
use super::key::Kind;
use super::limits::MAX_ROUTES;
use super::section::{Section, section};
use super::setting::{Setting, Shown, settings};
use super::table::Table;
use super::value::Value;

section! {
    /// A route as it is written.
    struct RouteTable {
        /// Server names: exact, or *.example.com for every name below it.
        sni: Vec<NamePattern>, read(|value| matchers(value, NamePattern::Any, name_pattern));
        /// Protocols, such as h2. The client must offer one of them.
        alpn: Vec<Option<String>>,
            read(|value| matchers(value, None, |protocol| protocol.name().map(Some)));
        /// The pool for the clients that match.
        pool: usize, required(), kind(Kind::Text), read(pool_index);
    }
}

/// One name and one protocol. A route written with lists becomes one of these for each pair.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub name: NamePattern,
    pub alpn: Option<String>,
    /// An index into `Config::pools`.
    pub pool: usize,
}

/// What the route matches, such as `*.example.com with h2`.
impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)?;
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
    let mut routes = Vec::new();
    let mut seen = HashSet::new();
    for value in list.items() {
        let table = Table::of(&value)?;
        if table.written("sni").or(table.written("alpn")).is_none() {
            let fault = table.fault("a route needs `sni` or `alpn`");
            return Err(fault.help("the listener's own `pool` takes what no route does"));
        }
        let RouteTable { sni, alpn, pool } = RouteTable::from_table(&table)?;
        count_routes(&table, sni.len().saturating_mul(alpn.len()))?;
        for (index, name) in sni.iter().enumerate() {
            for alpn in &alpn {
                let route = Route {
                    name: name.clone(),
                    alpn: alpn.clone(),
                    pool,
                };
                if !seen.insert((name.clone(), alpn.clone())) {
                    let written = table.get("sni").items();
                    let fault = written.get(index).unwrap_or(&value).fault(format!(
                        "duplicate route for {}",
                        quoted(&route.to_string())
                    ));
                    return Err(
                        fault.help("this listener has that route already; remove one of the two")
                    );
                }
                routes.push(route);
            }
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
        return Err(fault.help("each pair of a name and a protocol counts as one"));
    };
    left.set(rest);
    Ok(())
}

/// The index in `Config::pools` of the pool that `value` names.
pub(super) fn pool_index(value: &Value) -> Result<usize> {
    let (name, pools) = (value.name()?, value.context.pools.as_slice());
    pools.binary_search(&name).map_err(|_| {
        let fault = value.fault(format!("unknown pool {}", quoted(&name)));
        match pools {
            [] => fault.help(format!("add [pool.{name}] with its `upstreams`")),
            _ => fault.choose(&name, pools.iter().map(String::as_str)),
        }
    })
}

/// What a route's `sni` or `alpn` matches: each of its items, or `any` if it is left out.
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
        return Err(fault.help("a wildcard is written as in \"*.example.com\"; the listener's own `pool` takes every other name"));
    }
    let name = address::dns_name(value, name)?
        .trim_end_matches('.')
        .to_owned();
    Ok(match below {
        Some(_) => NamePattern::Below(name),
        None => NamePattern::Exact(name),
    })
}
