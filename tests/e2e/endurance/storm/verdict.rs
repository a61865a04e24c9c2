//! Why a client was allowed to fail, if it was. No safe retry could have saved any of these.

use std::collections::HashSet;
use std::io::ErrorKind;

use super::backend::ip;
use super::clients::Failure;
use super::havoc::{Fault, Harm};
use super::history::overlap;
use super::operator::{ATTEMPTS, CONNECT_TIMEOUT, ROAMER, SMALLEST_POOL};
use super::rules::Rule;
use super::script::Door;
use crate::support::Line;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Excuse {
    /// Its backend was killed after its first byte.
    KilledWhileServing,
    /// Its backend failed before that, but had been sent bytes that `retry` may not repeat.
    NotRepeatable,
    /// Enough backends had a fault to use up its attempts, or its pool.
    EveryAttemptFailed,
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
    let during = &failure.during;
    let faults = Vec::from_iter(faults.iter().filter(|f| overlap(&f.period(), during)));
    let mut deaths = (faults.iter()).filter(|f| f.harm.kills() && overlap(&f.onset, during));
    let rule = closed.and_then(Rule::named_by);
    let counted = |field| closed.is_some_and(|line| line.field(field) != "0");
    let is_its_upstream = |fault: &Fault| {
        closed.is_some_and(|line| leads_to(&line.field("upstream"), fault.life.backend))
    };

    if failure.reached.is_some() || counted("bytes_received") {
        let was_killed = deaths.any(|death| match failure.reached {
            Some(life) => death.life == life,
            // The reset overtook the banner.
            None => is_its_upstream(death),
        });
        let excuse = rule.map(|_| Excuse::ClosedByRule);
        return excuse.or(was_killed.then_some(Excuse::KilledWhileServing));
    }

    let is_repeatable = failure.script.door != Door::Plain || !counted("bytes_sent");
    match rule {
        Some(Rule::Rebalance) => return Some(Excuse::ClosedByRule),
        Some(Rule::CloseWhenDown) if !is_repeatable => return Some(Excuse::ClosedByRule),
        _ => {}
    }
    let timed_out = closed.is_some_and(|line| line.field("reason") == "greeting-timeout");
    let explains = |fault: &&Fault| is_its_upstream(fault) && fault.harm.kills() != timed_out;
    if !is_repeatable && faults.iter().any(explains) {
        return Some(Excuse::NotRepeatable);
    }

    let backends_where = |counts: fn(Harm) -> bool| {
        let counted = faults.iter().filter(|fault| counts(fault.harm));
        HashSet::<_>::from_iter(counted.map(|fault| fault.life.backend)).len()
    };
    let used_up_attempts = backends_where(|harm| !harm.kills()) >= ATTEMPTS as usize
        && during.end - during.start >= CONNECT_TIMEOUT * ATTEMPTS;
    let used_up_pool = backends_where(|_| true) >= SMALLEST_POOL;
    (used_up_attempts || used_up_pool).then_some(Excuse::EveryAttemptFailed)
}

fn leads_to(upstream: &str, backend: usize) -> bool {
    upstream.starts_with(&format!("{}:", ip(backend)))
        || (upstream == ROAMER.0 && ROAMER.1.contains(&backend))
}
