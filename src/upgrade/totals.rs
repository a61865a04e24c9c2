//! Every counter by a path of names, so that totals go on rising across an upgrade.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::logging;
use crate::pool::ConnectTimes;
use crate::proxy::Shared;

/// Only those above 0. A path that the reader does not know is passed over.
pub type Totals = Vec<(Vec<String>, u64)>;

/// Log lines that earlier processes dropped.
static EARLIER_DROPPED_LINES: AtomicU64 = AtomicU64::new(0);
const DROPPED_LINES: [&str; 2] = ["process", "dropped_log_lines"];

/// Log lines dropped since the service started.
pub fn dropped_log_lines() -> u64 {
    EARLIER_DROPPED_LINES.load(Relaxed) + logging::dropped_lines()
}

pub fn read(shared: &Shared) -> Totals {
    let mut totals = Totals::new();
    each_counter(shared, |path, counter| {
        let own = if path == DROPPED_LINES {
            logging::dropped_lines()
        } else {
            0
        };
        let total = counter.load(Relaxed) + own;
        if total > 0 {
            totals.push((path.iter().map(ToString::to_string).collect(), total));
        }
    });
    totals
}

/// Adds what `totals` has beyond `already`.
pub fn add(shared: &Shared, totals: &Totals, already: &Totals) {
    fn by_path(totals: &Totals) -> HashMap<String, u64> {
        totals
            .iter()
            .map(|(path, total)| (path.join("\0"), *total))
            .collect()
    }
    let (totals, already) = (by_path(totals), by_path(already));
    each_counter(shared, |path, counter| {
        let path = path.join("\0");
        if let Some(total) = totals.get(&path) {
            counter.fetch_add(
                total.saturating_sub(already.get(&path).copied().unwrap_or(0)),
                Relaxed,
            );
        }
    });
}

fn each_counter(shared: &Shared, mut visit: impl FnMut(&[&str], &AtomicU64)) {
    visit(&["process", "panics"], &shared.panics);
    visit(&["process", "connection_ids"], &shared.last_id);
    visit(&DROPPED_LINES, &EARLIER_DROPPED_LINES);
    let snapshot = shared.snapshot.load_full();
    for listener in snapshot.frontends.iter().map(|frontend| &frontend.state) {
        let address = listener.address.get();
        visit(&["accepted", &address], &listener.accepted);
        for (reason, counter) in listener.refused.cells() {
            visit(&["refused", &address, reason], counter);
        }
    }
    for built in &snapshot.pools {
        let (pool, state) = (&*built.name, &built.state);
        visit(&["retries", pool], &state.retries);
        visit(&["clients_saved", pool], &state.saved);
        visit(&["clients_lost", pool], &state.lost);
        for (reason, counter) in state.closed.cells() {
            visit(&["closed", pool, reason], counter);
        }
        let bounds = ConnectTimes::BOUNDS_MICROS.iter().map(u64::to_string);
        for (bound, counter) in bounds
            .chain(["above".into()])
            .zip(&state.connect_times.counts)
        {
            visit(&["connect_micros", pool, &bound], counter);
        }
        visit(
            &["connect_micros", pool, "sum"],
            &state.connect_times.sum_micros,
        );
        for member in &built.members {
            for (what, counter) in member.state.counts.cells() {
                visit(&["upstream", pool, &member.name, what], counter);
            }
        }
    }
}
