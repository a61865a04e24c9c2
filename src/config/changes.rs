//! What differs between two configs, in the words of the file.
//!
//! Each section is taken apart with a pattern that names all its fields, so that a new setting
//! does not compile until it is listed here.

use std::collections::{HashMap, HashSet};
use std::fmt::{Debug, Display};
use std::path::Path;

use super::{
    Admin, Check, Config, Dns, Health, HttpCheck, Listener, Log, Policy, Pool, Source, Target,
    Timeout, TlsCheck, Upstream,
};

/// Keys and their values. A key that is not there is not set.
type Settings = Vec<(&'static str, Option<String>)>;

/// One line for each difference, such as `web: big weight 2 -> 3`.
pub fn changes(old: &Config, new: &Config) -> Vec<String> {
    let mut lines = Lines(Vec::new());
    lines.settings("", top(old), top(new));

    lines.members(
        "listener ",
        &listeners(old),
        &listeners(new),
        |lines, name, before, after| {
            let scope = format!("listener {name}: ");
            lines.settings(&scope, listener(old, before), listener(new, after));
            lines.members(
                &scope,
                &entries(old, before),
                &entries(new, after),
                |lines, name, before, after| {
                    if before != after {
                        lines
                            .0
                            .push(format!("{scope}{name} pool {before} -> {after}"));
                    }
                },
            );
        },
    );

    let pools = |config| by_name(config, |pool: &Pool| &pool.name);
    lines.members(
        "pool ",
        &pools(&old.pools),
        &pools(&new.pools),
        |lines, name, before, after| {
            let scope = format!("{name}: ");
            lines.settings(&scope, policy(&before.policy), policy(&after.policy));
            lines.settings(
                &format!("{scope}health."),
                health(&before.health),
                health(&after.health),
            );
            let [before, after] =
                [before, after].map(|pool| by_name(&pool.upstreams, |upstream| &upstream.name));
            lines.members(&scope, &before, &after, |lines, name, before, after| {
                if before != after {
                    lines.settings(
                        &format!("{scope}{name} "),
                        upstream(before),
                        upstream(after),
                    );
                }
            });
            if !in_both(&before, &after).eq(in_both(&after, &before)) {
                lines.0.push(format!("{scope}upstreams reordered"));
            }
        },
    );
    lines.0
}

struct Lines(Vec<String>);

impl Lines {
    /// Both lists hold the same keys in the same order.
    fn settings(&mut self, scope: &str, old: Settings, new: Settings) {
        for ((key, old), (_, new)) in old.into_iter().zip(new) {
            if old != new {
                let [old, new] = [old, new].map(|value| value.unwrap_or_else(|| "unset".into()));
                self.0.push(format!("{scope}{key} {old} -> {new}"));
            }
        }
    }

    /// Lists who came and went, and lets `compare` look at those who stayed.
    fn members<T: Copy>(
        &mut self,
        scope: &str,
        old: &[(String, T)],
        new: &[(String, T)],
        mut compare: impl FnMut(&mut Self, &str, T, T),
    ) {
        let mut unmatched: HashMap<&str, T> = old
            .iter()
            .map(|(name, member)| (name.as_str(), *member))
            .collect();
        for (name, after) in new {
            match unmatched.remove(name.as_str()) {
                Some(before) => compare(self, name, before, *after),
                None => self.0.push(format!("{scope}{name} added")),
            }
        }
        let removed = old
            .iter()
            .filter(|(name, _)| unmatched.contains_key(name.as_str()));
        self.0
            .extend(removed.map(|(name, _)| format!("{scope}{name} removed")));
    }
}

fn by_name<T>(members: &[T], name: impl Fn(&T) -> &String) -> Vec<(String, &T)> {
    members
        .iter()
        .map(|member| (name(member).clone(), member))
        .collect()
}

/// The names of `these`, in order, that `those` has too.
fn in_both<'a, T>(
    these: &'a [(String, T)],
    those: &'a [(String, T)],
) -> impl Iterator<Item = &'a String> {
    let those: HashSet<&String> = those.iter().map(|(name, _)| name).collect();
    these
        .iter()
        .map(|(name, _)| name)
        .filter(move |name| those.contains(name))
}

/// Listeners by address. Several may have port 0, and those are told apart by their order.
fn listeners(config: &Config) -> Vec<(String, &Listener)> {
    let mut counts = HashMap::new();
    let named = config.listeners.iter().map(|listener| {
        let address = &listener.address;
        match counts
            .entry(address)
            .and_modify(|count| *count += 1)
            .or_insert(1)
        {
            1 => (address.to_string(), listener),
            count => (format!("{address} #{count}"), listener),
        }
    });
    named.collect()
}

/// A listener's routes, each with its pool, and the networks of its lists.
fn entries<'a>(config: &'a Config, listener: &Listener) -> Vec<(String, &'a str)> {
    let routes = listener.routes.iter().map(|route| {
        (
            format!("route {route}"),
            config.pools[route.pool].name.as_str(),
        )
    });
    let lists = [
        ("accept_proxy_from", listener.accept_proxy_from.as_slice()),
        ("allow", listener.allow.as_deref().unwrap_or_default()),
        ("deny", &listener.deny),
    ];
    let networks = lists.into_iter().flat_map(|(key, networks)| {
        let mut seen = HashSet::new();
        let distinct = networks.iter().filter(move |network| seen.insert(*network));
        distinct.map(move |network| (format!("{key} {network}"), ""))
    });
    routes.chain(networks).collect()
}

fn top(config: &Config) -> Settings {
    let Config {
        workers,
        shutdown_timeout,
        shutdown_delay,
        keepalive,
        log: Log {
            level,
            format,
            connections,
        },
        admin: Admin { address, socket },
        dns: Dns { servers },
        listeners: _,
        pools: _,
    } = config;
    vec![
        ("workers", workers.and_then(text)),
        ("shutdown_timeout", time(*shutdown_timeout)),
        ("shutdown_delay", time(Some(*shutdown_delay))),
        ("keepalive", time(*keepalive)),
        ("log.level", text(level)),
        ("log.format", word(format)),
        ("log.connections", text(connections)),
        ("admin.address", address.and_then(text)),
        ("admin.socket", socket.as_deref().and_then(path)),
        ("dns.servers", list(servers)),
    ]
}

fn listener(config: &Config, listener: &Listener) -> Settings {
    let Listener {
        address: _,
        freebind,
        pool,
        routes: _,
        hello_timeout,
        starttls,
        accept_proxy_from: _,
        allow,
        deny: _,
        max_connections,
        max_connections_per_client,
        max_rate_per_client,
    } = listener;
    vec![
        ("freebind", text(freebind)),
        (
            "pool",
            pool.and_then(|index| text(&config.pools[index].name)),
        ),
        ("hello_timeout", time(*hello_timeout)),
        ("starttls", starttls.and_then(word)),
        (
            "allow",
            text(if allow.is_some() { "listed" } else { "all" }),
        ),
        ("max_connections", max_connections.and_then(text)),
        (
            "max_connections_per_client",
            max_connections_per_client.and_then(text),
        ),
        ("max_rate_per_client", max_rate_per_client.and_then(text)),
    ]
}

fn policy(policy: &Policy) -> Settings {
    let Policy {
        balance,
        layout,
        points,
        client_prefix,
        load_factor,
        slow_start,
        rebalance,
        close_when_down,
        when_all_down,
        attempts,
        connect_timeout,
        queue_timeout,
        idle_timeout,
        half_close_timeout,
        send_proxy,
        source,
    } = *policy;
    let source_address = match source {
        Source::Address(address) => text(address),
        Source::System | Source::Client => None,
    };
    vec![
        ("balance", text(balance.name())),
        ("ring.layout", text(layout.name())),
        ("ring.points", points.and_then(text)),
        ("client_prefix.v4", text(client_prefix.v4)),
        ("client_prefix.v6", text(client_prefix.v6)),
        (
            "load_factor",
            load_factor.and_then(|factor| text(f64::from(factor) / 1000.0)),
        ),
        ("slow_start", time(slow_start)),
        ("rebalance", time(rebalance)),
        ("close_when_down", text(close_when_down)),
        ("when_all_down", word(when_all_down)),
        ("attempts", text(attempts)),
        ("connect_timeout", time(connect_timeout)),
        ("queue_timeout", time(queue_timeout)),
        ("idle_timeout", time(idle_timeout)),
        ("half_close_timeout", time(half_close_timeout)),
        ("send_proxy", send_proxy.and_then(word)),
        ("source", source_address),
        ("transparent", text(source == Source::Client)),
    ]
}

fn health(health: &Health) -> Settings {
    let Health {
        check,
        interval,
        timeout,
        rise,
        fall,
        port,
    } = health;
    let (kind, http, tls, exchange) = match check {
        None => ("none", None, None, None),
        Some(Check::Tcp) => ("tcp", None, None, None),
        Some(Check::Http(http)) => ("http", Some(http), None, None),
        Some(Check::Https(http, tls)) => ("https", Some(http), Some(tls), None),
        Some(Check::Tls(tls)) => ("tls", None, Some(tls), None),
        Some(Check::Expect { send, expect }) => ("expect", None, None, Some((send, expect))),
    };
    let (request_path, header, status) = http
        .map_or((None, None, None), |HttpCheck { path, host, status }| {
            (text(path), host.clone(), list(status))
        });
    let (server_name, verify, ca_file) = tls.map_or(
        (None, None, None),
        |TlsCheck {
             host,
             verify,
             ca_file,
         }| {
            (
                host.clone(),
                text(verify),
                ca_file.as_deref().and_then(path),
            )
        },
    );
    vec![
        ("check", text(kind)),
        ("interval", time(Some(*interval))),
        ("timeout", time(Some(*timeout))),
        ("rise", text(rise)),
        ("fall", text(fall)),
        ("port", port.and_then(text)),
        ("path", request_path),
        ("host", header.or(server_name)),
        ("status", status),
        ("verify", verify),
        ("ca_file", ca_file),
        ("send", exchange.map(|(send, _)| format!("{send:?}"))),
        ("expect", exchange.map(|(_, expect)| format!("{expect:?}"))),
    ]
}

fn upstream(upstream: &Upstream) -> Settings {
    let Upstream {
        name: _,
        target,
        weight,
        backup,
        max_connections,
    } = upstream;
    let (address, discover) = match target {
        Target::Fixed(endpoint) => (text(endpoint), None),
        Target::Lookup(query) if query.discovers() => (None, text(query)),
        Target::Lookup(query) => (text(query), None),
    };
    vec![
        ("address", address),
        ("discover", discover),
        ("weight", text(weight)),
        ("backup", text(backup)),
        ("max_connections", max_connections.and_then(text)),
    ]
}

fn text(value: impl Display) -> Option<String> {
    Some(value.to_string())
}

/// For the enums whose variants are named as their words are.
fn word(variant: impl Debug) -> Option<String> {
    Some(format!("{variant:?}").to_lowercase())
}

fn path(path: &Path) -> Option<String> {
    text(path.display())
}

fn time(time: Timeout) -> Option<String> {
    time.map_or(text("off"), |time| text(humantime::format_duration(time)))
}

fn list(items: &[impl Display]) -> Option<String> {
    let items: Vec<String> = items.iter().map(ToString::to_string).collect();
    (!items.is_empty()).then(|| format!("[{}]", items.join(", ")))
}
