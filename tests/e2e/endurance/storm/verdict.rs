//! Why a client was allowed to fail, if it was.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::time::Duration;

use super::backend::ip;
use super::clients::Failure;
use super::havoc::{Fault, Harm};
use super::operator::{ATTEMPTS, CONNECT_TIMEOUT, ROAMER, SMALLEST_POOL};
use super::rules::Rule;
use crate::support::Line;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Excuse {
    /// The very process whose banner it had read was killed.
    KilledWhileServing,
    /// It had read no banner, and the backend that the log names for it was killed meanwhile.
    KilledAfterAccepting,
    /// It reached no backend, and enough of them were dead to use up its attempts.
    EveryAttemptDead,
    /// The log names a rule. The evidence for that is checked in `rules`.
    ClosedByRule,
}

/// `closed` is the balancer's line about this connection, if it was relayed and ended badly.
pub fn excuse(failure: &Failure, closed: Option<&Line>, faults: &[Fault]) -> Option<Excuse> {
    // Not even a dead backend excuses a client that is left hanging.
    if matches!(
        failure.error.kind(),
        ErrorKind::WouldBlock | ErrorKind::TimedOut
    ) {
        return None;
    }
    if closed.and_then(Rule::named_by).is_some() {
        return Some(Excuse::ClosedByRule);
    }
    let during = &failure.during;
    let meanwhile = || {
        faults
            .iter()
            .filter(|f| f.onset.start <= during.end && f.mended >= during.start)
    };
    let mut kills = meanwhile().filter(|f| f.harm == Harm::Kill && f.onset.end >= during.start);
    match (failure.reached, closed) {
        (Some(life), _) => kills
            .any(|kill| kill.life == life)
            .then_some(Excuse::KilledWhileServing),
        (None, Some(line)) => {
            let upstream = line.field("upstream");
            let killed = kills.any(|kill| leads_to(&upstream, kill.life.backend));
            (killed && line.field("reason") == "upstream-reset")
                .then_some(Excuse::KilledAfterAccepting)
        }
        (None, None) => {
            let backends_with = |harms: &[Harm]| {
                let faults = meanwhile().filter(|fault| harms.contains(&fault.harm));
                faults
                    .map(|fault| fault.life.backend)
                    .collect::<HashSet<_>>()
                    .len()
            };
            let waited: Duration = during.end - during.start;
            let timed_out = backends_with(&[Harm::Blackhole]) >= ATTEMPTS as usize
                && waited >= CONNECT_TIMEOUT * ATTEMPTS;
            let none_left = backends_with(&[Harm::Blackhole, Harm::Kill]) >= SMALLEST_POOL;
            (timed_out || none_left).then_some(Excuse::EveryAttemptDead)
        }
    }
}

fn leads_to(upstream: &str, backend: usize) -> bool {
    upstream.starts_with(&format!("{}:", ip(backend)))
        || (upstream == ROAMER.0 && ROAMER.1.contains(&backend))
}
