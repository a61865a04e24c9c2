//! `ringlb connections` and `ringlb close`.

use std::io::{self, Write};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::text::{self, Column, Paint, Tone};
use super::{Failure, duration, say, warn};
use crate::admin::client::Client;
use crate::admin::connections::{Connection, Group, GroupBy};
use crate::admin::protocol::Request;
use crate::logging::printable_json;
use crate::proxy::{Clients, Filter, Stage};

#[derive(clap::Args)]
pub struct Listing {
    #[command(flatten)]
    filters: Filters,
    /// Group them, busiest first, with their current traffic
    #[arg(long)]
    by: Option<GroupBy>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, clap::Args)]
pub struct Filters {
    /// From this address, address and port, or network
    #[arg(long, value_name = "ADDRESS")]
    client: Option<Clients>,
    /// To this upstream, by name or by address
    #[arg(long, value_name = "NAME")]
    upstream: Option<String>,
    /// In this pool
    #[arg(long)]
    pool: Option<String>,
    /// Through this listener, by address or by port
    #[arg(long, value_name = "ADDRESS")]
    listener: Option<String>,
    /// With this key: a server name or a client's address
    #[arg(long)]
    key: Option<String>,
    /// With this id, or any of several
    #[arg(long, value_delimiter = ',')]
    id: Vec<u64>,
    /// Quiet for at least this long, such as 10m
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    idle: Option<Duration>,
}

impl Filters {
    pub(super) fn require_one(&self) -> Result<(), Failure> {
        match Filter::from(self.clone()).is_empty() {
            true => Err(Failure::Usage(
                "say which connections to close, with --id, --client, --upstream, --pool, \
                 --listener, --key or --idle"
                    .into(),
            )),
            false => Ok(()),
        }
    }
}

impl From<Filters> for Filter {
    fn from(flags: Filters) -> Self {
        Self {
            ids: flags.id,
            client: flags.client,
            listener: flags.listener,
            pool: flags.pool,
            upstream: flags.upstream,
            key: flags.key,
            idle: flags.idle,
        }
    }
}

pub fn close(client: &Client, filters: Filters) -> Result<(), Failure> {
    let answer = client.close(filters.into())?;
    answer.warning.as_deref().into_iter().for_each(warn);
    say(&format!("closed {}", text::connections(answer.found)))
}

pub fn list(client: &Client, listing: Listing) -> Result<(), Failure> {
    let filter = listing.filters.into();
    let lines = match listing.by {
        None => match fetch(client, &Request::Connections { filter })? {
            connections if listing.json => json("connections", &connections),
            connections => connection_table(&connections),
        },
        Some(by) => match fetch(client, &Request::Groups { filter, by })? {
            groups if listing.json => json("groups", &groups),
            groups => group_table(&groups, by),
        },
    };
    writeln!(io::stdout(), "{}", lines.join("\n")).map_err(Failure::Output)
}

fn fetch<T: DeserializeOwned>(client: &Client, request: &Request) -> Result<Vec<T>, Failure> {
    let answer = client.until_complete(request, drop)?;
    answer.warning.as_deref().into_iter().for_each(warn);
    Ok(answer.found)
}

fn json(name: &str, items: &impl Serialize) -> Vec<String> {
    let items = printable_json(serde_json::to_string(items).unwrap_or_default());
    vec![format!("{{\"{name}\":{items}}}")]
}

/// To fit a terminal, keys show only where they are not the clients' addresses, and listeners
/// only where the pool does not tell them apart.
fn connection_table(all: &[Connection]) -> Vec<String> {
    if all.is_empty() {
        return vec![text::connections(0)];
    }
    let is_address = |c: &Connection, key: &str| {
        let ip = c.client.rsplit_once(':').map_or("", |(ip, _)| ip);
        ip.trim_matches(['[', ']']) == key
    };
    let keys = (all.iter()).any(|c| c.key.as_ref().is_some_and(|key| !is_address(c, key)));
    let mut listener_of = std::collections::HashMap::new();
    let listeners =
        (all.iter()).any(|c| *listener_of.entry(&c.pool).or_insert(&c.listener) != &c.listener);
    let shown = |is_shown, text| if is_shown { text } else { "" };
    let columns = [
        Column::Text("ID"),
        Column::Text("CLIENT"),
        Column::Text("POOL"),
        Column::Text("UPSTREAM"),
        Column::Number("AGE"),
        Column::Number("IDLE"),
        Column::Number("SENT"),
        Column::Number("RECEIVED"),
        Column::Text(if listeners {
            "LISTENER"
        } else {
            shown(keys, "KEY")
        }),
        Column::Text(shown(listeners && keys, "KEY")),
    ];
    let row = |c: &Connection| {
        let key = c.key.as_deref().unwrap_or("-");
        let extras = [listeners.then_some(&*c.listener), keys.then_some(key)];
        let mut extras = extras.into_iter().flatten();
        let cells = [
            c.id.to_string(),
            c.client.clone(),
            c.pool.as_deref().unwrap_or("-").into(),
            upstream_or_state(c),
            text::duration(c.age_seconds),
            text::duration(c.idle_seconds),
            text::bytes(c.bytes_sent),
            text::bytes(c.bytes_received),
            extras.next().unwrap_or_default().into(),
            extras.next().unwrap_or_default().into(),
        ];
        (Tone::Normal, cells)
    };
    text::table(columns, all.iter().map(row), Paint::Plain)
}

fn upstream_or_state(connection: &Connection) -> String {
    let name = connection.upstream.as_deref().unwrap_or_default();
    let state = match connection.state {
        Stage::Relaying => return name.into(),
        Stage::Hello => "(no hello yet)",
        Stage::Queued => "(queued)",
        Stage::Connecting => "(connecting)",
        Stage::FailingOver => "(failing over)",
    };
    format!("{name} {state}").trim_start().into()
}

fn group_table(groups: &[Group], by: GroupBy) -> Vec<String> {
    if groups.is_empty() {
        return vec![text::connections(0)];
    }
    let (name, pool) = match by {
        GroupBy::Key => ("KEY", "POOL"),
        GroupBy::Client => ("CLIENT", ""),
        GroupBy::Upstream => ("UPSTREAM", "POOL"),
    };
    let columns = [
        Column::Text(name),
        Column::Number("OPEN"),
        Column::Number("SENT/S"),
        Column::Number("RECEIVED/S"),
        Column::Number("SENT"),
        Column::Number("RECEIVED"),
        Column::Text(pool),
    ];
    let row = |group: &Group| {
        let cells = [
            group.name.as_deref().unwrap_or("(none yet)").into(),
            group.connections.to_string(),
            text::bytes(group.bytes_sent_per_second),
            text::bytes(group.bytes_received_per_second),
            text::bytes(group.bytes_sent),
            text::bytes(group.bytes_received),
            group.pool.as_deref().unwrap_or_default().into(),
        ];
        (Tone::Normal, cells)
    };
    text::table(columns, groups.iter().map(row), Paint::Plain)
}
