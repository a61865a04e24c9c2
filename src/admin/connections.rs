//! The balancer's answers to `connections` and `close`. They name clients, so they go over the
//! control socket only.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize, Serializer};

use crate::config::suggest;
use crate::daemon::handle::Handle;
use crate::net::clock;
use crate::pool::{Moment, Snapshot};
use crate::proxy::{Client, Filter, Listed, Matches, Stage};

/// Current traffic is what moves between two listings that are this far apart.
const SAMPLE: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
pub struct Answer<T> {
    pub found: T,
    /// `false` if an upgrade took connections away meanwhile. The new process has them.
    pub complete: bool,
    /// Set if nothing matched and the filter names something that does not exist.
    pub warning: Option<String>,
}

/// An item of `connections --json`.
#[derive(Serialize, Deserialize)]
pub struct Connection {
    pub id: u64,
    pub client: String,
    pub listener: String,
    pub pool: Option<Arc<str>>,
    pub upstream: Option<Arc<str>>,
    pub key: Option<String>,
    pub state: Stage,
    pub age_seconds: f64,
    pub idle_seconds: f64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

/// Is written as a list of [`Connection`]s, one at a time.
pub struct Rows(Vec<Listed>, Moment);

impl Serialize for Rows {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let seconds_since = |moment| self.1.since(moment).as_millis() as f64 / 1000.0;
        serializer.collect_seq(self.0.iter().map(|listed| Connection {
            id: listed.id,
            client: Client::show(listed.client),
            listener: listed.listener.address.get().to_string(),
            pool: listed.pool.clone(),
            upstream: listed.upstream.clone(),
            key: listed.key.as_ref().map(|key| key.as_str().into()),
            state: listed.stage,
            age_seconds: seconds_since(listed.arrived),
            idle_seconds: seconds_since(listed.last_active),
            bytes_sent: listed.bytes[0],
            bytes_received: listed.bytes[1],
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum GroupBy {
    Key,
    Client,
    Upstream,
}

/// An item of `connections --by --json`.
#[derive(Default, Serialize, Deserialize)]
pub struct Group {
    /// The key, the client's address or the upstream. `None` for those that have none yet.
    pub name: Option<String>,
    /// `None` for a client, which may use several.
    pub pool: Option<Arc<str>>,
    pub connections: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub bytes_sent_per_second: u64,
    pub bytes_received_per_second: u64,
}

pub(super) async fn list(handle: &Handle, filter: Filter) -> Answer<Rows> {
    let matches = handle.connections(filter.clone()).await;
    answer(handle, &filter, matches, |all| Rows(all, clock::now()))
}

pub(super) async fn group(handle: &Handle, filter: Filter, by: GroupBy) -> Answer<Groups> {
    let began = Instant::now();
    let before = handle.connections(filter.clone()).await;
    tokio::time::sleep_until((began + SAMPLE).into()).await;
    let span = began.elapsed();
    let mut after = handle.connections(filter.clone()).await;
    after.complete &= before.complete;
    answer(handle, &filter, after, |after| Groups {
        before: before.connections,
        after,
        span,
        by,
    })
}

pub(super) async fn close(handle: &Handle, filter: Filter) -> Result<Answer<u64>, &'static str> {
    if filter.is_empty() {
        return Err("`close` needs a filter");
    }
    let matches = handle.close(filter.clone()).await;
    if let connections @ 1.. = matches.connections.len() {
        let ids = Vec::from_iter(filter.ids.iter().map(u64::to_string));
        tracing::info!(
            connections,
            id = (!ids.is_empty()).then(|| ids.join(",")),
            client = filter.client.map(String::from),
            listener = filter.listener,
            pool = filter.pool,
            upstream = filter.upstream,
            key = filter.key,
            idle = (filter.idle).map(|idle| humantime::format_duration(idle).to_string()),
            "connections closed"
        );
    }
    Ok(answer(handle, &filter, matches, |all| all.len() as u64))
}

fn answer<T>(
    handle: &Handle,
    filter: &Filter,
    matches: Matches,
    present: impl FnOnce(Vec<Listed>) -> T,
) -> Answer<T> {
    // What has left the file may still have connections, so an unknown name is no error.
    let none = matches.connections.is_empty();
    Answer {
        warning: none.then(|| unknown(filter, &handle.snapshot())).flatten(),
        complete: matches.complete,
        found: present(matches.connections),
    }
}

fn unknown(filter: &Filter, snapshot: &Snapshot) -> Option<String> {
    let missing = |what: &str, wanted: &Option<String>, names: Vec<&str>| {
        let wanted = wanted.as_deref().filter(|name| !names.contains(name))?;
        let hint = suggest(wanted, names).map(|name| format!("; did you mean `{name}`?"));
        Some(format!(
            "there is no {what} `{wanted}`{}",
            hint.unwrap_or_default()
        ))
    };
    let pools = snapshot.pools.iter().map(|pool| &*pool.name);
    let members = || snapshot.pools.iter().flat_map(|pool| &pool.members);
    let addresses = Vec::from_iter(members().flat_map(|m| m.endpoints().map(ToString::to_string)));
    let upstreams = members().map(|member| &*member.name);
    let upstreams = upstreams.chain(addresses.iter().map(String::as_str));
    let addresses = Vec::from_iter(snapshot.frontends.iter().map(|f| f.state.address.get()));
    let listeners = Vec::from_iter(addresses.iter().map(|address| &**address));
    let has_listener = listeners.iter().any(|address| filter.has_listener(address));
    missing("pool", &filter.pool, pools.collect())
        .or_else(|| missing("upstream", &filter.upstream, upstreams.collect()))
        .or_else(|| missing("listener", &filter.listener, listeners).filter(|_| !has_listener))
}

/// Is written as a list of [`Group`]s, busiest first.
pub struct Groups {
    /// Two listings, by id.
    before: Vec<Listed>,
    after: Vec<Listed>,
    span: Duration,
    by: GroupBy,
}

impl Serialize for Groups {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut groups = HashMap::<_, Group>::new();
        for listed in &self.after {
            let earlier = self.before.binary_search_by_key(&listed.id, |l| l.id);
            let earlier = earlier.map_or([0, 0], |at| self.before[at].bytes);
            let rate = |side: usize| {
                let moved = listed.bytes[side].saturating_sub(earlier[side]);
                (moved as f64 / self.span.as_secs_f64()).round() as u64
            };
            let group = groups.entry(self.name_and_pool(listed)).or_default();
            group.connections += 1;
            group.bytes_sent += listed.bytes[0];
            group.bytes_received += listed.bytes[1];
            group.bytes_sent_per_second += rate(0);
            group.bytes_received_per_second += rate(1);
        }
        let named = |((name, pool), group)| Group {
            name,
            pool,
            ..group
        };
        let mut groups = Vec::from_iter(groups.into_iter().map(named));
        let load = |group: &Group| {
            let rate = group.bytes_sent_per_second + group.bytes_received_per_second;
            let bytes = group.bytes_sent + group.bytes_received;
            (rate, group.connections, bytes)
        };
        groups.sort_unstable_by(|a, b| load(b).cmp(&load(a)).then_with(|| a.name.cmp(&b.name)));
        groups.serialize(serializer)
    }
}

impl Groups {
    fn name_and_pool(&self, listed: &Listed) -> (Option<String>, Option<Arc<str>>) {
        let name = match self.by {
            GroupBy::Key => listed.key.as_ref().map(|key| key.as_str()),
            GroupBy::Upstream => listed.upstream.as_deref(),
            GroupBy::Client => {
                let ip = listed.client.map(|client| client.ip().to_string());
                return (Some(ip.unwrap_or("unix".into())), None);
            }
        };
        (name.map(Into::into), listed.pool.clone())
    }
}
