//! `ringlb check --probe`: one look-up of each name, and one check of each address.

use std::collections::HashSet;
use std::io::{self, Write};
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, JoinSet};

use crate::cli::live::text::Column::Text;
use crate::cli::live::text::Squeeze::Below;
use crate::cli::live::text::{Screen, Tone, fitted_table};
use crate::cli::{Failure, warn};
use crate::config::{Check, Config, Pool, Role};
use crate::control::{Listed, Location, Survey, Target, Verdict};
use crate::dns::Resolver;
use crate::health::Checker;
use crate::logging::printable;
use crate::net::files::{self, Budget};
use crate::net::own::OwnAddresses;
use crate::ring::Weight;

/// More would wait in the checker for their turn, and could time out there.
const COMMANDS_AT_ONCE: usize = 16;

/// One address of an upstream, or an upstream that has none.
struct Row {
    upstream: String,
    address: String,
    /// Its weight is above 0.
    in_service: bool,
    verdict: JoinHandle<Verdict>,
}

/// `checkers` has one for each pool.
pub(super) fn run(config: &Config, checkers: Vec<Checker>) -> Result<(), Failure> {
    let cannot = |error| Failure::Message(format!("cannot probe: {error}"));
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().build().map_err(cannot)?;
    let outcome = runtime.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt()).map_err(cannot)?;
        let mut terminate = signal(SignalKind::terminate()).map_err(cannot)?;
        tokio::select! {
            outcome = probe(config, checkers) => return outcome,
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        Err(Failure::Message("interrupted".into()))
    });
    // Dropping the tasks kills the commands of checks that are under way.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    outcome
}

async fn probe(config: &Config, checkers: Vec<Checker>) -> Result<(), Failure> {
    let sockets = Arc::new(Semaphore::new(Budget::new(files::raise_limit(), 1).probes));
    let commands = Arc::new(Semaphore::new(COMMANDS_AT_ONCE));
    let survey = resolve(config).await;
    let start = |(pool, checker): (&Pool, Checker)| match pool.health.check {
        Some(Check::Command(_)) => start_checks(pool, &survey, checker, &commands),
        _ => start_checks(pool, &survey, checker, &sockets),
    };
    let started = Vec::from_iter(config.pools.iter().zip(checkers).map(start));

    let (mut down, mut printed) = (Vec::new(), Ok(()));
    for (pool, rows) in config.pools.iter().zip(started) {
        let (text, would_serve) = describe(pool, rows).await;
        printed = printed.and_then(|()| io::stdout().write_all(text.as_bytes()));
        if !would_serve {
            down.push(format!("pool {} would have no upstream up", pool.name));
        }
    }
    match down.is_empty() {
        true => printed.map_err(Failure::Output),
        false => Err(Failure::Message(printable(&down.join("; ")).into())),
    }
}

async fn resolve(config: &Config) -> Survey {
    let (resolver, own) = (Resolver::new(&config.dns), OwnAddresses::new(config));
    let ((mut survey, lookups), mut tasks) = (Survey::new(config), JoinSet::new());
    for lookup in lookups {
        let resolver = resolver.clone();
        tasks.spawn(async move { (lookup.id, resolver.resolve(&lookup).await) });
    }
    for (lookup, outcome) in tasks.join_all().await {
        survey.record(lookup, outcome, |address| own.contains(address));
    }
    survey
}

fn start_checks(
    pool: &Pool,
    survey: &Survey,
    checker: Checker,
    turns: &Arc<Semaphore>,
) -> Vec<Row> {
    let nowhere = |upstream: String, reason: String| Row {
        upstream,
        address: String::new(),
        in_service: false,
        verdict: tokio::spawn(async { Verdict::Failed(reason) }),
    };
    let check = |member: &Listed, target: Target| {
        let (checker, turns) = (checker.clone(), turns.clone());
        let is_checked = pool.health.check.is_some();
        Row {
            upstream: member.name.to_string(),
            address: target.endpoint.to_string(),
            in_service: member.weight > Weight::ZERO,
            verdict: tokio::spawn(async move {
                let _turn = turns.acquire().await;
                match is_checked {
                    true => checker.check(&target).await,
                    false => Verdict::Passed,
                }
            }),
        }
    };
    let ((members, barren), mut rows) = (survey.members(pool), Vec::new());
    for member in &members {
        if let Location::Nowhere(reason) = &member.location {
            rows.push(nowhere(member.name.to_string(), reason.to_string()));
        }
        let targets = member
            .endpoints()
            .iter()
            .map(|at| member.target(&pool.name, at));
        rows.extend(targets.map(|target| check(member, target)));
    }
    rows.extend(
        barren
            .into_iter()
            .map(|(query, why)| nowhere(query.to_string(), why)),
    );
    rows
}

/// The pool's table, and whether an upstream would take its clients.
async fn describe(pool: &Pool, rows: Vec<Row>) -> (String, bool) {
    let (mut all, mut up, mut would_serve) = (HashSet::new(), HashSet::new(), false);
    let mut cells = Vec::new();
    for row in rows {
        let verdict = row.verdict.await;
        let verdict = verdict.unwrap_or_else(|error| Verdict::Inconclusive(error.to_string()));
        all.insert(row.upstream.clone());
        if verdict == Verdict::Passed {
            up.insert(row.upstream.clone());
            would_serve |= row.in_service;
        }
        let (tone, word, reason) = match verdict {
            Verdict::Passed if pool.health.check.is_none() => {
                (Tone::Normal, "unchecked", String::new())
            }
            Verdict::Passed if !row.in_service => (Tone::Normal, "up, weight 0", String::new()),
            Verdict::Passed => (Tone::Normal, "up", String::new()),
            Verdict::Standby => (Tone::Normal, "standby", String::new()),
            Verdict::Failed(reason) => (Tone::Bad, "down", reason),
            Verdict::Inconclusive(reason) => (Tone::Warning, "unknown", reason),
        };
        let address = Some(row.address).filter(|address| *address != row.upstream);
        cells.push((
            tone,
            [
                row.upstream,
                word.into(),
                address.unwrap_or_default(),
                reason,
            ],
        ));
    }
    if pool.health.role == Some(Role::Primary) && up.len() > 1 {
        warn(&format!(
            "several upstreams of pool {} answer as the primary",
            pool.name
        ));
    }
    let title = match pool.health.check {
        Some(_) => format!("pool {}: {} of {} up", pool.name, up.len(), all.len()),
        None => format!(
            "pool {}: it has no check, so each address counts as up",
            pool.name
        ),
    };
    let screen = Screen::of_stdout();
    let columns = ["UPSTREAM", "VERDICT", "ADDRESS", "REASON"].map(Text);
    let steps = [Below("REASON"), Below("ADDRESS")];
    let mut lines = screen.sentence(Tone::Strong, &title);
    lines.extend(fitted_table(columns, cells.into_iter(), screen, &steps));
    (format!("\n{}\n", lines.join("\n")), would_serve)
}
