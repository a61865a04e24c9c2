//! What is wrong with a pool, in the sentences that `status` and the page both show.

use std::collections::BTreeMap;

use super::status::{
    HealthStatus, OutageClients, PoolStatus, Problem, ProblemKind, UpstreamStatus,
};
use super::words::{connections, counted, duration};

/// More upstreams than this with one kind of problem share a line.
const FEW: usize = 3;
/// A status names only the largest takers, so a longer list may not be the whole of them.
const FEW_TAKERS: usize = 4;
/// A smaller share of all keys is estimated from too few samples to show every taker.
const WELL_SAMPLED: f64 = 0.01;
const REASONS_NAMED: usize = 2;

type Group<'a> = [&'a UpstreamStatus];

/// The worst first. A server on standby is no problem.
pub fn of_pool(pool: &PoolStatus) -> Vec<Problem> {
    let mut found = Vec::from_iter(
        [outage(pool), split(pool), full(pool)]
            .into_iter()
            .flatten(),
    );
    let mut by_kind = BTreeMap::<_, Vec<_>>::new();
    for upstream in &pool.upstreams {
        if let Some(kind) = kind_of(upstream) {
            by_kind.entry(kind).or_default().push(upstream);
        }
    }
    for (kind, upstreams) in by_kind {
        let together = if upstreams.len() > FEW { usize::MAX } else { 1 };
        let groups = upstreams.chunks(together);
        found.extend(groups.map(|group| of_upstreams(kind, group, pool)));
    }
    found.sort_by_key(|problem| problem.kind);
    found
}

/// One that the operator has taken out may well be down, and that is no failure.
fn kind_of(upstream: &UpstreamStatus) -> Option<ProblemKind> {
    let mut addresses = upstream.address_health.iter();
    Some(match upstream.health {
        HealthStatus::Down if upstream.is_enabled() => ProblemKind::Down,
        HealthStatus::Down => ProblemKind::Drained,
        _ if upstream.drained => ProblemKind::Drained,
        HealthStatus::Pending => ProblemKind::Pending,
        HealthStatus::Up if addresses.any(|a| a.health == HealthStatus::Down) => {
            ProblemKind::Address
        }
        HealthStatus::Up | HealthStatus::Standby => return None,
    })
}

fn outage(pool: &PoolStatus) -> Option<Problem> {
    if pool.is_serving() {
        return None;
    }
    let since_seconds = pool.outage.as_ref().and_then(|outage| outage.since_seconds);
    let which = pool.role.as_deref().unwrap_or("upstream");
    let effect = pool.outage.as_ref().map(|outage| {
        match (outage.clients, outage.retry_for_seconds.map(|span| duration(span.ceil()))) {
            (OutageClients::Waiting, _) => "new clients wait for the first checks".into(),
            (OutageClients::Refused, None) => "new clients are refused".into(),
            (OutageClients::Refused, Some(span)) => {
                format!("new clients wait up to {span} for one, and are then refused")
            }
            (OutageClients::Tried, span) => format!(
                "new clients are tried on the upstreams that are down{}, and refused if none answers",
                span.map(|span| format!(" for up to {span}")).unwrap_or_default()
            ),
        }
    });
    Some(Problem {
        kind: ProblemKind::Outage,
        since_seconds,
        summary: match since_seconds {
            Some(age) => format!(
                "no {which} has been up and in service for {}",
                duration(age)
            ),
            None => format!("no {which} is up and in service"),
        },
        effect,
    })
}

fn split(pool: &PoolStatus) -> Option<Problem> {
    (pool.primaries.len() > 1).then(|| Problem {
        kind: ProblemKind::Split,
        since_seconds: None,
        summary: format!(
            "several upstreams answer as the primary: {}",
            pool.primaries.join(", ")
        ),
        effect: pool
            .in_use
            .as_ref()
            .map(|name| format!("clients stay with {name}")),
    })
}

fn full(pool: &PoolStatus) -> Option<Problem> {
    (pool.queued > 0).then(|| Problem {
        kind: ProblemKind::Full,
        since_seconds: None,
        summary: "every upstream is at its max_connections".into(),
        effect: Some(format!("{} in the queue", counted(pool.queued, "client"))),
    })
}

fn of_upstreams(kind: ProblemKind, group: &Group, pool: &PoolStatus) -> Problem {
    let who = match group {
        [one] => one.name.clone(),
        _ => format!("{} of {} upstreams", group.len(), pool.upstreams.len()),
    };
    let open = connections(group.iter().map(|u| u.connections_open).sum());
    let ages = || group.iter().map(|upstream| upstream.since_seconds);
    let (shortest, longest) = (ages().fold(f64::MAX, f64::min), ages().fold(0.0, f64::max));
    // Those of one failure are found within an interval or two.
    let age = match longest - shortest < 10.0 {
        true => duration(longest),
        false => format!("between {} and {}", duration(shortest), duration(longest)),
    };
    let why = || reasons(group.iter().map(|upstream| &upstream.reason));
    let summary = match (kind, group) {
        (ProblemKind::Down, _) => format!("{who}, for {age}: {}", why()),
        (ProblemKind::Drained, [one]) if one.health == HealthStatus::Down => {
            let how = if one.drained { "" } else { " at weight 0" };
            format!(
                "{who}{how}, with {open} left, and down for {age}: {}",
                why()
            )
        }
        (ProblemKind::Drained, _) => format!("{who}, with {open} left"),
        (ProblemKind::Address, _) => {
            let addresses = group.iter().flat_map(|upstream| &upstream.address_health);
            let down = Vec::from_iter(addresses.filter(|a| a.health == HealthStatus::Down));
            let why = reasons(down.iter().map(|address| &address.reason));
            match down[..] {
                [one] => format!("{who} is down at {}: {why}", one.address),
                _ => format!("{who}, down at {} addresses: {why}", down.len()),
            }
        }
        _ => format!("{who}, not checked yet"),
    };
    let their = if group.len() == 1 { "its" } else { "their" };
    let effect = match kind {
        ProblemKind::Address => Some(format!("clients use {their} other addresses")),
        ProblemKind::Pending => None,
        _ => where_clients_went(group, their, pool),
    };
    Problem {
        kind,
        since_seconds: (kind == ProblemKind::Down).then_some(longest),
        summary,
        effect,
    }
}

/// The commonest first.
fn reasons<'a>(all: impl Iterator<Item = &'a Option<String>>) -> String {
    let mut counts = BTreeMap::<_, u64>::new();
    for reason in all {
        *counts
            .entry(reason.as_deref().unwrap_or("no reason given"))
            .or_default() += 1;
    }
    let mut counts = Vec::from_iter(counts);
    if let [(only, _)] = counts[..] {
        return only.into();
    }
    counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let (named, rest) = counts.split_at(REASONS_NAMED.min(counts.len()));
    let named = named
        .iter()
        .map(|(reason, count)| format!("{reason} ({count})"));
    let rest = rest.iter().map(|(_, count)| count).sum::<u64>();
    let rest = (rest > 0).then(|| format!("other reasons ({rest})"));
    Vec::from_iter(named.chain(rest)).join(", ")
}

/// The percentages are of the clients that moved. Those in `moved_to` are of all keys.
fn where_clients_went(group: &Group, their: &str, pool: &PoolStatus) -> Option<String> {
    if let Some(name) = &pool.in_use {
        return Some(format!("all clients go to {name}"));
    }
    let mut gains = BTreeMap::<_, f64>::new();
    for taker in group.iter().flat_map(|upstream| &upstream.moved_to) {
        *gains.entry(&taker.upstream).or_default() += taker.share;
    }
    let moved = Some(gains.values().sum::<f64>()).filter(|&moved| moved > 0.0)?;
    let serving = Vec::from_iter(pool.upstreams.iter().filter(|u| u.share > 0.0));
    let are_all_known = gains.len() == serving.len() || moved >= WELL_SAMPLED;
    if gains.len() > FEW_TAKERS || !are_all_known {
        return Some(match serving.iter().all(|upstream| upstream.backup) {
            true => format!("{their} clients are spread over {} backups", serving.len()),
            false => format!(
                "{their} clients are spread over the other {}",
                serving.len()
            ),
        });
    }
    let mut gains = Vec::from_iter(gains);
    gains.sort_by(|a, b| b.1.total_cmp(&a.1));
    let part = |(name, gain): &(&String, f64)| format!("{:.0}% to {name}", 100.0 * gain / moved);
    Some(match &gains[..] {
        [(only, _)] => format!("{their} clients went to {only}"),
        _ => format!(
            "{their} clients went {}",
            Vec::from_iter(gains.iter().map(part)).join(", ")
        ),
    })
}
