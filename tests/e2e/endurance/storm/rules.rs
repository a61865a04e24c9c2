//! Each connection that a rule closed, and each client of a backup, needs evidence that the rule
//! applied to it.

use std::time::Duration;

use super::Storm;
use super::clients::Greeting;
use super::havoc::Fault;
use super::history::{History, Member, Membership, Period, overlap};
use super::operator::{FIXED, SLOW_START};
use super::script::Door;
use crate::support::*;

/// How far a line about health may lag behind what it reports.
const LOG_LAG: Duration = ms(500);
/// How long a mended backend may take to pass its checks.
const RECOVERY: Duration = ms(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Rebalance,
    CloseWhenDown,
}

impl Rule {
    /// The `reason` of a connection that it closed.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Rebalance => "rebalanced",
            Self::CloseWhenDown => "upstream-down",
        }
    }

    /// The rule that a `connection closed` line names, if any.
    pub fn named_by(line: &Line) -> Option<Self> {
        let rules = [Self::Rebalance, Self::CloseWhenDown];
        (rules.into_iter()).find(|rule| line.field("reason") == rule.reason())
    }

    /// Whether the connection of `line` is one that this rule covers.
    pub fn covers(self, line: &Line, storm: &Storm, history: &History) -> bool {
        let [pool, upstream, key] = ["pool", "upstream", "key"].map(|name| line.field(name));
        let closed = storm.time_of(line);
        let duration = humantime::parse_duration(&line.field("duration")).unwrap();
        // The log rounds both to milliseconds.
        let open = closed.saturating_sub(duration + ms(2))..closed + LOG_LAG;
        match self {
            Self::CloseWhenDown => pool == FIXED && history.was_ejected(&pool, &upstream, &open),
            Self::Rebalance => key_moved(history, &pool, &upstream, &key, &open),
        }
    }
}

/// Whether, while a connection was `open`, its upstream left the pool, or one that its key prefers
/// recovered or moved ahead.
fn key_moved(history: &History, pool: &str, upstream: &str, key: &str, open: &Period) -> bool {
    // A member that came shortly before the connection takes its keys only when slow start is over.
    let period = open.start.saturating_sub(SLOW_START + LOG_LAG)..open.end;
    let memberships = history.memberships(pool, &period);
    let ahead = Vec::from_iter(memberships.iter().map(|m| m.ahead_of(upstream, key)));
    let mut current = (0..memberships.len()).filter(|&i| overlap(&memberships[i].during, open));
    current.any(|i| {
        let has_left = memberships[i].members.iter().all(|m| m.name != upstream);
        has_left
            || ahead[i].iter().any(|other| {
                let moved_ahead = ahead[..i].iter().any(|earlier| !earlier.contains(other));
                moved_ahead || history.recovered(pool, other, &period)
            })
    })
}

/// The clients that a backup served. Fails if one of them could have had a primary.
pub fn count_backup_clients(greetings: &[&Greeting], history: &History, faults: &[Fault]) -> usize {
    let went_to_backup = |greeting: &&Greeting| {
        let waited = greeting.during.start.saturating_sub(LOG_LAG)..greeting.during.end + LOG_LAG;
        let memberships = history.memberships(FIXED, &greeting.during);
        let is_primary = |m: &Member| m.backend == greeting.life.backend && !m.backup;
        if memberships.iter().flat_map(|m| &m.members).any(is_primary) {
            return false;
        }
        let is_out = |member: &Member| {
            let suffered = |fault: &Fault| {
                let period = fault.onset.start..fault.mended + RECOVERY;
                fault.life.backend == member.backend && overlap(&period, &greeting.during)
            };
            faults.iter().any(suffered) || history.was_down(FIXED, &member.name, &waited)
        };
        let has_no_primary = |m: &&Membership| m.members.iter().all(|m| m.backup || is_out(m));
        assert!(
            memberships.iter().any(has_no_primary),
            "a primary was there for {greeting:?}"
        );
        true
    };
    let in_fixed = |greeting: &&Greeting| matches!(greeting.door, Door::Plain | Door::PlainAndShy);
    greetings
        .iter()
        .copied()
        .filter(in_fixed)
        .filter(went_to_backup)
        .count()
}
