//! A report as lines of text: first what is wrong, then the tables, then what happened.

use std::time::UNIX_EPOCH;

use tracing::Level;

use super::text::Column::{Number, Text};
use super::text::Squeeze::{Below, Drop};
use super::text::{Screen, Tone, bytes, connections, duration, fitted_table, percent};
use crate::admin::Report;
use crate::daemon::problems;
use crate::daemon::status::{
    AddressStatus, HealthStatus, ListenerStatus, Phase, PoolStatus, Problem, ProblemKind,
    UpstreamStatus,
};
use crate::logging::Event;

const EVENTS_SHOWN: usize = 5;
const EVENT_CHARACTERS: usize = 160;

pub struct Overview {
    title: Vec<String>,
    /// Or one line to say that there are none.
    pub problems: Vec<String>,
    /// The first of them, and how many more there are.
    pub verdict: Vec<String>,
    sections: Vec<Vec<String>>,
}

impl Overview {
    pub fn new(report: &Report, screen: Screen) -> Self {
        let status = &report.status;
        let mut pools = Vec::from_iter(status.pools.iter().map(|p| (p, problems::of_pool(p))));
        pools.sort_by_key(|(_, problems)| (problems.is_empty(), problems.first().map(|p| p.kind)));

        let mut sections = vec![listeners(&status.listeners, screen)];
        sections.extend(pools.iter().map(|(each, _)| pool(each, screen)));
        sections.push(events(report, screen));
        let title = format!(
            "ringlb {}  pid {}  up {}  {}",
            status.version,
            status.pid,
            duration(report.time - status.started_at),
            status.config
        );
        let lines = |(tone, tag, text): Finding| {
            screen.paragraph((tone, &format!("{tag:10}")), (Tone::Normal, &text))
        };
        let found = findings(report, &pools);
        let mut tagged = found.iter().filter(|(_, tag, _)| !tag.is_empty()).cloned();
        let verdict = tagged.next().map(|(tone, tag, text)| match tagged.count() {
            0 => (tone, tag, text),
            more => (tone, tag, format!("{text} (and {more} more at the top)")),
        });
        Self {
            verdict: verdict.into_iter().flat_map(lines).collect(),
            title: screen.sentence(Tone::Strong, &title),
            problems: found.into_iter().flat_map(lines).collect(),
            sections,
        }
    }

    pub fn lines(&self) -> Vec<String> {
        let mut lines = self.title.clone();
        let sections = [&self.problems].into_iter().chain(&self.sections);
        for section in sections.filter(|section| !section.is_empty()) {
            lines.push(String::new());
            lines.extend_from_slice(section);
        }
        lines
    }
}

/// A tag and its sentence. With no tag, it continues the one before.
type Finding = (Tone, &'static str, String);

fn findings(
    Report {
        status,
        time,
        state_problems,
        ..
    }: &Report,
    pools: &[(&PoolStatus, Vec<Problem>)],
) -> Vec<Finding> {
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
        let text = format!("{}: {}", rejection.at, rejection.reason);
        found.push((Tone::Bad, "REJECTED", text));
        let text = format!("the config loaded {age} ago is still running");
        found.push((Tone::Normal, "", text));
    }
    for (pool, problems) in pools {
        for problem in problems {
            let (tone, tag) = tag(problem.kind);
            found.push((tone, tag, format!("{}: {}", pool.name, problem.summary)));
            found.extend(problem.effect.clone().map(|text| (Tone::Normal, "", text)));
        }
    }
    found.extend((state_problems.iter()).map(|text| (Tone::Warning, "STATE", text.clone())));
    if status.panics > 0 {
        let text = format!(
            "{} ended in a panic; see the log",
            connections(status.panics)
        );
        found.push((Tone::Warning, "PANICS", text));
    }
    if status.dropped_log_lines > 0 {
        let text = format!("{} lines could not be written", status.dropped_log_lines);
        found.push((Tone::Warning, "LOG", text));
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

fn tag(kind: ProblemKind) -> (Tone, &'static str) {
    match kind {
        ProblemKind::Outage => (Tone::Bad, "OUTAGE"),
        ProblemKind::Split => (Tone::Bad, "SPLIT"),
        ProblemKind::Down => (Tone::Bad, "DOWN"),
        ProblemKind::Full => (Tone::Warning, "FULL"),
        ProblemKind::Address => (Tone::Warning, "ADDRESS"),
        ProblemKind::Drained => (Tone::Warning, "DRAINED"),
        ProblemKind::Pending => (Tone::Warning, "PENDING"),
    }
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

fn listeners(listeners: &[ListenerStatus], screen: Screen) -> Vec<String> {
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
            refused.join(", "),
        ];
        (Tone::Normal, cells)
    };
    let steps = [Drop("ROUTES"), Below("REFUSED"), Drop("TOTAL")];
    fitted_table(columns, listeners.iter().map(row), screen, &steps)
}

fn pool(pool: &PoolStatus, screen: Screen) -> Vec<String> {
    let count = |health| pool.upstreams.iter().filter(|u| u.health == health).count();
    let (up, standby) = (count(HealthStatus::Up), count(HealthStatus::Standby));
    let drained = pool.upstreams.iter().filter(|u| u.drained).count();
    let parts = [
        Some(format!("pool {}", pool.name)),
        Some(format!("{up}/{} up", pool.upstreams.len() - standby)),
        (drained > 0).then(|| format!("{drained} drained")),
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
        Text("REASON"),
    ];
    let steps = [
        Drop("SENT"),
        Drop("RECEIVED"),
        Below("REASON"),
        Drop("TOTAL"),
        Below("ADDRESS"),
        Drop("WEIGHT"),
        Drop("SHARE"),
        Drop("FOR"),
    ];
    let rows = worst_first(pool).map(|upstream| upstream_row(upstream, pool));
    let mut lines = screen.sentence(Tone::Strong, &title);
    lines.extend(fitted_table(columns, rows, screen, &steps));
    lines
}

/// Whether an upstream with a lower `priority` has the clients.
fn is_in_reserve(upstream: &UpstreamStatus, pool: &PoolStatus) -> bool {
    let is_ahead = |other: &UpstreamStatus| other.priority < upstream.priority && other.share > 0.0;
    upstream.priority > 0 && upstream.share == 0.0 && pool.upstreams.iter().any(is_ahead)
}

fn upstream_row(upstream: &UpstreamStatus, pool: &PoolStatus) -> (Tone, [String; 11]) {
    let (tone, state) = match State::of(upstream) {
        State::Down if upstream.drained => (Tone::Bad, "down, drained"),
        State::Down => (Tone::Bad, "down"),
        State::Drained => (Tone::Warning, "drained"),
        State::Pending => (Tone::Warning, "pending"),
        State::Standby => (Tone::Normal, "standby"),
        State::Up if pool.in_use.as_ref() == Some(&upstream.name) => (Tone::Normal, "up, in use"),
        State::Up if upstream.backup => (Tone::Normal, "up, backup"),
        State::Up if is_in_reserve(upstream, pool) => (Tone::Normal, "up, reserve"),
        State::Up => (Tone::Normal, "up"),
    };
    let ramping = State::of(upstream) == State::Up && upstream.effective_weight < upstream.weight;
    let weight = match ramping {
        true => format!("{:.2} of {}", upstream.effective_weight, upstream.weight),
        false => upstream.weight.to_string(),
    };
    let limit = upstream.max_connections.map(|limit| format!("/{limit}"));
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
        addresses(upstream),
        upstream.reason.clone().unwrap_or_default(),
    ];
    (tone, cells)
}

/// An address whose verdict is not the upstream's has its own behind it.
fn addresses(upstream: &UpstreamStatus) -> String {
    let with_verdict = |AddressStatus {
                            address, health, ..
                        }: &AddressStatus| match health {
        _ if *health == upstream.health => address.clone(),
        HealthStatus::Pending => format!("{address} (pending)"),
        HealthStatus::Up => format!("{address} (up)"),
        HealthStatus::Standby => format!("{address} (standby)"),
        HealthStatus::Down => format!("{address} (down)"),
    };
    match &upstream.addresses[..] {
        [only] if *only == upstream.name => String::new(),
        // An older balancer gives no verdicts.
        all if upstream.address_health.is_empty() => all.join(", "),
        _ => Vec::from_iter(upstream.address_health.iter().map(with_verdict)).join(", "),
    }
}

fn events(report: &Report, screen: Screen) -> Vec<String> {
    let lines = |event: &Event| {
        let time = event.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let tone = match event.level {
            Level::ERROR => Tone::Bad,
            Level::WARN => Tone::Warning,
            _ => Tone::Normal,
        };
        let pairs = Vec::from_iter(event.pairs().map(|(name, value)| format!("{name}={value}")));
        let mut details = pairs.join(" ");
        if let Some((cut, _)) = details.char_indices().nth(EVENT_CHARACTERS) {
            let whole_words = details[..cut].rfind(' ').unwrap_or(cut);
            details.replace_range(whole_words.., " ...");
        }
        let age = format!("{:>7}  ", duration(report.time - time.as_secs_f64()));
        let text = format!("{}  {details}", event.message);
        screen.paragraph((tone, &age), (tone, text.trim_end()))
    };
    let latest = &report.events[report.events.len().saturating_sub(EVENTS_SHOWN)..];
    let title = (!latest.is_empty()).then(|| screen.paint.apply(Tone::Faint, "    AGO  EVENT"));
    title
        .into_iter()
        .chain(latest.iter().flat_map(lines))
        .collect()
}
