//! A report as lines of text: first what is wrong, then the tables, then what happened.

use std::time::UNIX_EPOCH;

use tracing::Level;

use super::text::Column::{Number, Text};
use super::text::{Paint, Tone, bytes, connections, duration, percent, table};
use crate::admin::Report;
use crate::daemon::status::{
    HealthStatus, ListenerStatus, Phase, PoolStatus, Taker, UpstreamStatus,
};
use crate::logging::Event;

/// For each pool. Its table has the rest.
const PROBLEMS_SHOWN: usize = 5;
/// A status names only the largest takers, so a longer list may not be the whole of them.
const FEW_TAKERS: usize = 4;
const EVENTS_SHOWN: usize = 5;
const EVENT_CHARACTERS: usize = 160;

pub struct Overview {
    title: String,
    /// Or one line to say that there are none.
    pub problems: Vec<String>,
    sections: Vec<Vec<String>>,
}

impl Overview {
    pub fn new(report: &Report, paint: Paint) -> Self {
        let status = &report.status;
        let mut sections = vec![listeners(&status.listeners, paint)];
        sections.extend(status.pools.iter().map(|each| pool(each, paint)));
        sections.push(events(report, paint));
        let title = format!(
            "ringlb {}  pid {}  up {}  {}",
            status.version,
            status.pid,
            duration(report.time - status.started_at),
            status.config
        );
        let problem = |(tone, tag, text): Problem| {
            let tag = paint.apply(tone, &format!("{tag:8}"));
            format!("{tag}  {}", paint.apply(Tone::Normal, &text))
        };
        Self {
            title: paint.apply(Tone::Strong, &title),
            problems: problems(report).into_iter().map(problem).collect(),
            sections,
        }
    }

    pub fn lines(&self) -> Vec<String> {
        let mut lines = vec![self.title.clone()];
        for section in [&self.problems].into_iter().chain(&self.sections) {
            lines.push(String::new());
            lines.extend_from_slice(section);
        }
        lines
    }
}

/// A tag and its sentence. With no tag, it continues the one before.
type Problem = (Tone, &'static str, String);

fn problems(Report { status, time, .. }: &Report) -> Vec<Problem> {
    let mut found = Vec::new();
    match status.state {
        Phase::Running => {}
        Phase::Starting => found.push((Tone::Warning, "STARTING", "not accepting yet".into())),
        Phase::Draining => {
            found.push((Tone::Warning, "STOPPING", "connections are draining".into()))
        }
    }
    if let Some(rejection) = &status.reloads.rejection {
        let age = duration(time - status.reloads.loaded_at);
        found.push((
            Tone::Bad,
            "REJECTED",
            format!("{}: {}", rejection.at, rejection.reason),
        ));
        found.push((
            Tone::Normal,
            "",
            format!("the config loaded {age} ago is still running"),
        ));
    }
    found.extend(status.pools.iter().flat_map(pool_problems));
    if status.panics > 0 {
        let count = connections(status.panics);
        found.push((
            Tone::Warning,
            "PANICS",
            format!("{count} ended in a panic; see the log"),
        ));
    }
    if status.dropped_log_lines > 0 {
        let count = status.dropped_log_lines;
        found.push((
            Tone::Warning,
            "LOG",
            format!("{count} lines could not be written"),
        ));
    }
    if found.is_empty() {
        let mut upstreams = status.pools.iter().flat_map(|pool| &pool.upstreams);
        let text = match upstreams.any(|upstream| upstream.health == HealthStatus::Standby) {
            true => "every upstream is up or on standby",
            false => "every upstream is up",
        };
        found.push((Tone::Good, "OK", text.into()));
    }
    found
}

fn pool_problems(pool: &PoolStatus) -> Vec<Problem> {
    let name = &pool.name;
    let mut found = Vec::new();
    let serves = |u: &UpstreamStatus| u.health == HealthStatus::Up && u.is_enabled();
    if !pool.upstreams.iter().any(serves) {
        let which = pool.role.as_deref().unwrap_or("upstream");
        let text = format!("{name}: no {which} is up and in service");
        found.push((Tone::Bad, "OUTAGE", text));
    }
    if pool.primaries.len() > 1 {
        let claimants = pool.primaries.join(", ");
        let text = format!("{name}: several upstreams answer as the primary: {claimants}");
        found.push((Tone::Bad, "SPLIT", text));
        let in_use = pool.in_use.iter();
        found.extend(in_use.map(|name| (Tone::Normal, "", format!("clients stay with {name}"))));
    }
    if pool.queued > 0 {
        let text = format!(
            "{name}: every upstream is at its limit; {} queued",
            pool.queued
        );
        found.push((Tone::Warning, "FULL", text));
    }
    let troubled = Vec::from_iter(worst_first(pool).take_while(|u| State::of(u) < State::Up));
    for upstream in troubled.iter().take(PROBLEMS_SHOWN) {
        let who = format!("{name}: {}", upstream.name);
        let since = duration(upstream.since_seconds);
        let reason = upstream.reason.as_deref().unwrap_or("no reason given");
        let left = connections(upstream.connections_open);
        found.push(match State::of(upstream) {
            State::Down => (Tone::Bad, "DOWN", format!("{who}, for {since}: {reason}")),
            State::Drained => (Tone::Warning, "DRAINED", format!("{who}, with {left} left")),
            _ => (Tone::Warning, "PENDING", format!("{who}, not checked yet")),
        });
        found.extend(takers(upstream).map(|text| (Tone::Normal, "", text)));
    }
    if troubled.len() > PROBLEMS_SHOWN {
        let more = troubled.len() - PROBLEMS_SHOWN;
        found.push((Tone::Normal, "", format!("and {more} more in {name}")));
    }
    found
}

fn takers(upstream: &UpstreamStatus) -> Option<String> {
    let takers = &upstream.moved_to;
    let most = percent(takers.first()?.share);
    if takers.len() > FEW_TAKERS {
        return Some(format!(
            "its clients spread over the others; the largest gain is {most}"
        ));
    }
    let named = |taker: &Taker| format!("{} +{}", taker.upstream, percent(taker.share));
    let named = Vec::from_iter(takers.iter().map(named));
    Some(format!("its clients went to {}", named.join(", ")))
}

/// The worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    Down,
    Drained,
    Pending,
    Up,
    Standby,
}

impl State {
    fn of(upstream: &UpstreamStatus) -> Self {
        match (upstream.health, upstream.drained) {
            (HealthStatus::Down, _) => Self::Down,
            (_, true) => Self::Drained,
            (HealthStatus::Pending, _) => Self::Pending,
            (HealthStatus::Up, _) => Self::Up,
            (HealthStatus::Standby, _) => Self::Standby,
        }
    }
}

fn worst_first(pool: &PoolStatus) -> impl Iterator<Item = &UpstreamStatus> {
    let mut upstreams = Vec::from_iter(&pool.upstreams);
    upstreams.sort_by_key(|upstream| State::of(upstream));
    upstreams.into_iter()
}

fn listeners(listeners: &[ListenerStatus], paint: Paint) -> Vec<String> {
    let columns = [
        Text("LISTENER"),
        Text("POOL"),
        Number("ROUTES"),
        Number("OPEN"),
        Number("TOTAL"),
        Text("REFUSED"),
    ];
    let row = |listener: &ListenerStatus| {
        let refused = listener.refused.iter().filter(|(_, count)| **count > 0);
        let refused = Vec::from_iter(refused.map(|(reason, count)| format!("{count} {reason}")));
        let cells = [
            listener.address.clone(),
            listener.pool.clone().unwrap_or("-".into()),
            listener.routes.to_string(),
            listener.connections_open.to_string(),
            listener.connections_total.to_string(),
            list(&refused),
        ];
        (Tone::Normal, cells)
    };
    table(columns, listeners.iter().map(row), paint)
}

fn pool(pool: &PoolStatus, paint: Paint) -> Vec<String> {
    let count = |health| pool.upstreams.iter().filter(|u| u.health == health).count();
    let (up, standby) = (count(HealthStatus::Up), count(HealthStatus::Standby));
    let parts = [
        Some(format!("pool {}", pool.name)),
        Some(format!("{up}/{} up", pool.upstreams.len() - standby)),
        (standby > 0).then(|| format!("{standby} on standby")),
        pool.role.as_ref().map(|role| format!("role {role}")),
        Some(pool.balance.clone()),
        pool.hashes().then(|| pool.layout.clone()),
        Some(format!("fingerprint {}", pool.fingerprint)),
    ];
    let title = Vec::from_iter(parts.into_iter().flatten()).join("  ");
    let columns = [
        Text("UPSTREAM"),
        Text("STATE"),
        Number("FOR"),
        Number("WEIGHT"),
        Number("SHARE"),
        Number("OPEN"),
        Number("TOTAL"),
        Number("SENT"),
        Number("RECEIVED"),
        Text("ADDRESS"),
    ];
    let mut lines = vec![paint.apply(Tone::Strong, &title)];
    lines.extend(table(
        columns,
        worst_first(pool).map(|upstream| upstream_row(upstream, pool)),
        paint,
    ));
    lines
}

fn upstream_row(upstream: &UpstreamStatus, pool: &PoolStatus) -> (Tone, [String; 10]) {
    let (tone, state) = match State::of(upstream) {
        State::Down if upstream.drained => (Tone::Bad, "down, drained"),
        State::Down => (Tone::Bad, "down"),
        State::Drained => (Tone::Warning, "drained"),
        State::Pending => (Tone::Warning, "pending"),
        State::Standby => (Tone::Normal, "standby"),
        State::Up if pool.in_use.as_ref() == Some(&upstream.name) => (Tone::Normal, "up, in use"),
        State::Up if upstream.backup => (Tone::Normal, "up, backup"),
        State::Up => (Tone::Normal, "up"),
    };
    let ramping = State::of(upstream) == State::Up && upstream.effective_weight < upstream.weight;
    let weight = match ramping {
        true => format!("{:.2} of {}", upstream.effective_weight, upstream.weight),
        false => upstream.weight.to_string(),
    };
    let limit = upstream.max_connections.map(|limit| format!("/{limit}"));
    let reason = upstream
        .reason
        .as_ref()
        .map(|reason| format!("  ({reason})"));
    let cells = [
        upstream.name.clone(),
        state.into(),
        // The time is that of its health, which says nothing of a drain.
        match State::of(upstream) {
            State::Drained => "-".into(),
            _ => duration(upstream.since_seconds),
        },
        weight,
        percent(upstream.share),
        upstream.connections_open.to_string() + &limit.unwrap_or_default(),
        upstream.connections_total.to_string(),
        bytes(upstream.bytes_sent),
        bytes(upstream.bytes_received),
        list(&upstream.addresses) + &reason.unwrap_or_default(),
    ];
    (tone, cells)
}

fn events(report: &Report, paint: Paint) -> Vec<String> {
    let row = |event: &Event| {
        let time = event.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let tone = match event.level {
            Level::ERROR => Tone::Bad,
            Level::WARN => Tone::Warning,
            _ => Tone::Normal,
        };
        let pairs = Vec::from_iter(event.pairs().map(|(name, value)| format!("{name}={value}")));
        let mut details = pairs.join(" ");
        if let Some((cut, _)) = details.char_indices().nth(EVENT_CHARACTERS) {
            details.replace_range(cut.., "...");
        }
        let age = duration(report.time - time.as_secs_f64());
        (tone, [age, event.message.clone(), details])
    };
    let latest = &report.events[report.events.len().saturating_sub(EVENTS_SHOWN)..];
    table(
        [Number("AGO"), Text("EVENT"), Text("")],
        latest.iter().map(row),
        paint,
    )
}

fn list(items: &[String]) -> String {
    match items {
        [] => "-".into(),
        _ => items.join(", "),
    }
}
