//! `[[listener]]` and its routes.

use std::collections::HashSet;
use std::path::Path;

use super::diagnostic::{Result, quoted};
use super::sockets::OwnSockets;
use super::table::Table;
use super::value::Value;
use super::{ListenAddress, Listener, MAX_ROUTES, NamePattern, Route, StartTls, address};

/// `pools` holds the names of all pools, sorted.
pub(super) fn read_all(
    top: &Table,
    pools: &[&str],
    own: &mut OwnSockets,
    folder: &Path,
) -> Result<Vec<Listener>> {
    let mut routes_left = MAX_ROUTES;
    top.list("listener", |value| {
        let table = value.table()?;
        let listener = read(&table, pools, routes_left, folder)?;
        own.claim(&table.get("address"), &listener.address)?;
        routes_left -= listener.routes.len();
        Ok(listener)
    })
}

fn read(table: &Table, pools: &[&str], most_routes: usize, folder: &Path) -> Result<Listener> {
    let listener = Listener {
        address: address::listen_address(&table.get("address"), folder)?,
        freebind: table.get("freebind").flag()?,
        pool: table.optional("pool", |value| pool_index(value, pools))?,
        routes: routes(table, pools, most_routes)?,
        hello_timeout: table.get("hello_timeout").timeout()?,
        starttls: table
            .optional("starttls", Value::word)?
            .map(|_| StartTls::Postgres),
        accept_proxy_from: table.list("accept_proxy_from", address::network)?,
        allow: table.optional("allow", |_| table.list("allow", address::network))?,
        deny: table.list("deny", address::network)?,
        max_connections: table.optional("max_connections", Value::count)?,
        max_connections_per_client: table.optional("max_connections_per_client", Value::count)?,
        max_rate_per_client: table.optional("max_rate_per_client", Value::count)?,
    };
    if listener.pool.is_none() && listener.routes.is_empty() {
        let example = pools.first().unwrap_or(&"web");
        let fault = table.fault("this listener has no `pool` and no `routes`");
        return Err(fault.help(format!("add pool = \"{example}\"")));
    }
    if listener.freebind && matches!(listener.address, ListenAddress::Unix(_)) {
        table.refuse_unused("freebind", "on a Unix socket", "remove it")?;
    }
    Ok(listener)
}

fn pool_index(value: &Value, pools: &[&str]) -> Result<usize> {
    let name = value.name()?;
    pools.binary_search(&name.as_str()).map_err(|_| {
        let fault = value.fault(format!("unknown pool {}", quoted(&name)));
        match pools {
            [] => fault.help(format!("add [pool.{name}] with its `upstreams`")),
            _ => fault.choose(&name, pools.iter().copied()),
        }
    })
}

fn routes(listener: &Table, pools: &[&str], most: usize) -> Result<Vec<Route>> {
    let mut routes = Vec::new();
    let mut seen = HashSet::new();
    for value in listener.get("routes").items() {
        let table = value.table()?;
        if table.written("sni").or(table.written("alpn")).is_none() {
            let fault = table.fault("a route needs `sni` or `alpn`");
            return Err(fault.help("the listener's own `pool` takes what no route does"));
        }
        let pool = pool_index(&table.get("pool"), pools)?;
        let names = matchers(&table, "sni", NamePattern::Any, name_pattern)?;
        let protocols = matchers(&table, "alpn", None, |value| value.name().map(Some))?;
        if names.len().saturating_mul(protocols.len()) > most - routes.len() {
            let fault = table.fault(format!(
                "there are more routes than the limit of {MAX_ROUTES}"
            ));
            return Err(fault.help("each pair of a name and a protocol counts as one"));
        }
        for (index, name) in names.iter().enumerate() {
            for alpn in &protocols {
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

/// What a route's `sni` or `alpn` matches: each of its items, or `any` if it is left out.
fn matchers<T>(
    route: &Table,
    key: &str,
    any: T,
    read: impl FnMut(&Value) -> Result<T>,
) -> Result<Vec<T>> {
    let Some(value) = route.written(key) else {
        return Ok(vec![any]);
    };
    let items = route.list(key, read)?;
    if items.is_empty() {
        return Err(value
            .fault(format!("an empty `{key}` matches nothing"))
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
