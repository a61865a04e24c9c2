//! Listeners and pools as TOML. Keys at their default are left out.

mod health;

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use super::model::{AddressKind, ListenAddress, Pool, Service, Text, Upstream};
use super::networks;
use super::routes::{Route, Routing};
use super::rules::Opening;
use crate::config::{Balance, ProxyVersion, Source, Timeout};
use crate::wire::text::{is_unprintable, printable};

const WIDTH: usize = 100;

/// How text is written.
#[derive(Clone, Copy, PartialEq)]
pub enum Dollars {
    Plain,
    /// Under `expand_env = true`.
    Expanded,
    /// For validation, when the variables' values are not known.
    StandIns,
}

enum Value {
    /// With the text that stands in for it if it has variables.
    Text(Text, &'static str),
    Bare(String),
    List(Vec<Value>),
    Table(Table),
}

#[derive(Default)]
pub struct Table(Vec<(String, Value)>);

fn text(text: impl Into<Text>) -> Value {
    Value::Text(text.into(), "/")
}

fn bare(value: impl ToString) -> Value {
    Value::Bare(value.to_string())
}

fn list(items: impl IntoIterator<Item = Value>) -> Value {
    Value::List(items.into_iter().collect())
}

/// A list of one is written as its item.
fn one_or_more(items: impl IntoIterator<Item = Value>) -> Value {
    match <[_; 1]>::try_from(Vec::from_iter(items)) {
        Ok([item]) => item,
        Err(items) => Value::List(items),
    }
}

fn network_list(networks: &[ipnet::IpNet]) -> Value {
    list(networks.iter().map(|network| text(networks::show(network))))
}

fn duration(time: impl Into<Timeout>) -> Value {
    let Some(time) = time.into() else {
        return text("off");
    };
    let time = time.min(Duration::from_secs(365 * 86_400)).as_millis();
    let units = [
        (86_400_000, "d"),
        (3_600_000, "h"),
        (60_000, "m"),
        (1000, "s"),
    ];
    let fitting = units
        .into_iter()
        .find(|(unit, _)| time.is_multiple_of(*unit));
    match fitting.unwrap_or((1, "ms")) {
        _ if time == 0 => text("0s"),
        (unit, name) => text(format!("{}{name}", time / unit)),
    }
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

impl Table {
    fn set(&mut self, key: &str, value: Value) {
        self.0.push((key.into(), value));
    }

    fn set_if(&mut self, wanted: bool, key: &str, value: Value) {
        self.set_some(key, wanted.then_some(value));
    }

    fn set_some(&mut self, key: &str, value: Option<Value>) {
        self.0.extend(value.map(|value| (key.into(), value)));
    }

    fn set_time(&mut self, key: &str, time: impl Into<Timeout>, default: impl Into<Timeout>) {
        let time = time.into();
        self.set_if(time != default.into(), key, duration(time));
    }

    pub fn has_variables(&self) -> bool {
        self.0.iter().any(|(_, value)| value.has_variables())
    }

    /// A line for each key. A list or a table that is too wide takes several.
    pub fn lines(&self, dollars: Dollars) -> String {
        let mut out = String::new();
        for (key, value) in &self.0 {
            let line = format!("{key} = {}\n", value.inline(dollars));
            match value {
                Value::List(items) if line.len() > WIDTH || is_list_of_tables(items) => {
                    out += &format!("{key} = [\n{}]\n", rows(items, dollars));
                }
                Value::Table(table) if line.len() > WIDTH => {
                    for line in table.lines(dollars).lines() {
                        let continues = line.starts_with([' ', ']']);
                        let prefix = if continues { "" } else { &format!("{key}.") };
                        out += &format!("{prefix}{line}\n");
                    }
                }
                _ => out += &line,
            }
        }
        out
    }
}

fn is_list_of_tables(items: &[Value]) -> bool {
    items.len() > 1 && items.iter().any(|item| matches!(item, Value::Table(_)))
}

/// A table has a row to itself, and other values share one.
fn rows(items: &[Value], dollars: Dollars) -> String {
    let mut rows: Vec<String> = Vec::new();
    let shares = !is_list_of_tables(items);
    for item in items.iter().map(|item| item.inline(dollars)) {
        match rows.last_mut() {
            Some(row) if shares && row.len() + item.len() + 4 <= WIDTH => {
                *row += &format!(" {item},")
            }
            _ => rows.push(format!("{item},")),
        }
    }
    rows.iter().flat_map(|row| ["  ", row, "\n"]).collect()
}

impl Value {
    fn has_variables(&self) -> bool {
        match self {
            Self::Text(text, _) => matches!(text, Text::Template(_)),
            Self::Bare(_) => false,
            Self::List(items) => items.iter().any(Self::has_variables),
            Self::Table(table) => table.has_variables(),
        }
    }

    fn inline(&self, dollars: Dollars) -> String {
        match (self, dollars) {
            (Self::Text(Text::Literal(text), _), Dollars::Expanded) => {
                string(&text.replace('$', "$$"))
            }
            (Self::Text(Text::Template(_), stand_in), Dollars::StandIns) => string(stand_in),
            (Self::Text(Text::Literal(text) | Text::Template(text), _), _) => string(text),
            (Self::Bare(text), _) => text.clone(),
            (Self::List(items), _) => {
                let items = Vec::from_iter(items.iter().map(|item| item.inline(dollars)));
                format!("[{}]", items.join(", "))
            }
            (Self::Table(table), _) => {
                let entry = |(name, value): &(String, Self)| {
                    format!("{} = {}", key(name), value.inline(dollars))
                };
                format!(
                    "{{ {} }}",
                    Vec::from_iter(table.0.iter().map(entry)).join(", ")
                )
            }
        }
    }
}

/// A TOML string on one line, which is also safe on a terminal and in a comment.
fn string(text: &str) -> String {
    let mut out = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' | '\n' | '\r' | '\t' => out.extend(c.escape_default()),
            c if is_unprintable(c) => _ = write!(out, "\\u{:04X}", u32::from(c)),
            c => out.push(c),
        }
    }
    out + "\""
}

pub fn key(name: &str) -> String {
    let is_bare = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    match !name.is_empty() && name.chars().all(is_bare) {
        true => name.into(),
        false => string(name),
    }
}

/// One sentence as a comment, wrapped.
pub fn comment(text: &str) -> String {
    let (mut out, mut line) = (String::new(), String::from("#"));
    for word in printable(text).split(' ') {
        if line.len() > 3 && line.len() + word.len() >= WIDTH {
            out += &(std::mem::replace(&mut line, "#  ".into()) + "\n");
        }
        line += &format!(" {word}");
    }
    out + &line + "\n"
}

pub fn top(dollars: Dollars, log_connections: bool, name_servers: &[SocketAddr]) -> Table {
    let mut table = Table::default();
    table.set_if(dollars == Dollars::Expanded, "expand_env", bare(true));
    table.set_if(log_connections, "log.connections", bare(true));
    let servers = list(name_servers.iter().map(|server| text(server.to_string())));
    table.set_if(!name_servers.is_empty(), "dns.servers", servers);
    table
}

/// `pool_name` gives the name in the output of one of the service's pools.
pub fn listener(
    service: &Service,
    routing: &Routing,
    pool_name: &dyn Fn(usize) -> String,
) -> Table {
    let mut table = Table::default();
    let address = |address: &ListenAddress| match address {
        ListenAddress::Template(text) => Value::Text(Text::Template(text.clone()), "127.0.0.1:0"),
        _ => text(address.to_string()),
    };
    table.set(
        "address",
        one_or_more(service.addresses.iter().map(address)),
    );
    table.set_if(service.freebind, "freebind", bare(true));
    let proxies = &service.accept_proxy_from;
    table.set_if(
        !proxies.is_empty(),
        "accept_proxy_from",
        network_list(proxies),
    );
    table.set_some("allow", routing.allow.as_deref().map(network_list));
    table.set_if(
        !routing.deny.is_empty(),
        "deny",
        network_list(&routing.deny),
    );
    table.set_some("max_connections", service.max_connections.map(bare));
    let per_client = service.max_connections_per_client;
    table.set_some("max_connections_per_client", per_client.map(bare));
    table.set_some("max_rate_per_client", service.max_rate_per_client.map(bare));
    let reads =
        |route: &Route| !route.sni.is_empty() || route.alpn.is_some() || route.protocol.is_some();
    let hashes_name = |pool: usize| service.pools[pool].balance == Balance::Sni;
    if !proxies.is_empty() || routing.routes.iter().any(reads) || routing.pools().any(hashes_name) {
        table.set_time(
            "hello_timeout",
            service.hello_timeout.unwrap_or(seconds(5)),
            seconds(5),
        );
    }
    table.set_some("pool", routing.default.map(|pool| text(pool_name(pool))));
    let routes = list(routing.routes.iter().map(|one| route(one, pool_name)));
    table.set_if(!routing.routes.is_empty(), "routes", routes);
    table
}

fn route(route: &Route, pool_name: &dyn Fn(usize) -> String) -> Value {
    let mut table = Table::default();
    table.set_if(!route.from.is_empty(), "from", network_list(&route.from));
    table.set_if(
        !route.sni.is_empty(),
        "sni",
        one_or_more(route.sni.iter().map(text)),
    );
    table.set_some("alpn", route.alpn.as_ref().map(text));
    let protocol = route.protocol.map(|opening| match opening {
        Opening::Ssh => "ssh",
        Opening::Http => "http",
        _ => "tls",
    });
    table.set_some("protocol", protocol.map(text));
    match route.target {
        Some(pool) => table.set("pool", text(pool_name(pool))),
        None => table.set("reject", bare(true)),
    }
    Value::Table(table)
}

pub fn pool(pool: &Pool) -> Table {
    let mut table = Table::default();
    table.set("upstreams", list(pool.upstreams.iter().map(upstream)));
    let balance = match pool.balance {
        Balance::ClientIp => "client-ip",
        Balance::Sni => "sni",
        Balance::RoundRobin => "round-robin",
        Balance::LeastConnections => "least-connections",
        Balance::First => "first",
    };
    table.set("balance", text(balance));
    table.set_if(!pool.failback, "failback", bare(false));
    table.set_if(pool.nginx_layout, "ring.layout", text("nginx"));
    let load_factor = pool.load_percent.map(|percent| f64::from(percent) / 100.0);
    table.set_some("load_factor", load_factor.map(bare));
    table.set_time("slow_start", pool.slow_start, None);
    let version = pool.send_proxy.map(|version| match version {
        ProxyVersion::V1 => "v1",
        ProxyVersion::V2 => "v2",
    });
    table.set_some("send_proxy", version.map(text));
    table.set_if(pool.forward_tlvs, "forward_tlvs", bare(true));
    match pool.source {
        Source::System => {}
        Source::Address(ip) => table.set("source", text(ip.to_string())),
        Source::Client => table.set("transparent", bare(true)),
    }
    table.set_time("connect_timeout", pool.connect_timeout, seconds(2));
    table.set_time("idle_timeout", pool.idle_timeout, seconds(3600));
    // The shorter of the two applies, so the default matters only if it is that one.
    let applied = |time: Timeout| time.into_iter().chain(pool.idle_timeout).min();
    let half_close = pool.half_close_timeout;
    let half_close = half_close.filter(|time| applied(*time) != applied(Some(seconds(300))));
    table.set_some("half_close_timeout", half_close.map(duration));
    if pool.upstreams.iter().any(|u| u.max_connections.is_some()) {
        table.set_time("queue_timeout", pool.queue_timeout, seconds(5));
    }
    // Neither program tries again once it has connected.
    table.set("retry", text("connect"));
    table.set_if(pool.attempts != 3, "attempts", bare(pool.attempts));
    table.set_time("retry_for", pool.retry_for, None);
    table.set_if(pool.reject_when_all_down, "when_all_down", text("reject"));
    table.set_if(pool.close_when_down, "close_when_down", bare(true));
    match &pool.health {
        Some(settings) => table.set("health", Value::Table(health::table(settings))),
        None => table.set("health.check", text("none")),
    }
    table
}

fn upstream(upstream: &Upstream) -> Value {
    let mut table = Table::default();
    table.set_some("name", upstream.name.as_ref().map(text));
    let key = match upstream.kind {
        AddressKind::Discover => "discover",
        _ => "address",
    };
    table.set(
        key,
        Value::Text(upstream.address.clone(), "stand-in.invalid:1"),
    );
    table.set_if(upstream.weight != 1, "weight", bare(upstream.weight));
    table.set_if(upstream.backup, "backup", bare(true));
    table.set_if(upstream.priority != 0, "priority", bare(upstream.priority));
    table.set_some("max_connections", upstream.max_connections.map(bare));
    table.set_some("health_port", upstream.health_port.map(bare));
    match (table.0.len(), key) {
        (1, "address") => table.0.remove(0).1,
        _ => Value::Table(table),
    }
}
