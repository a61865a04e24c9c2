//! What it means when an upstream has not sent its first byte, and whether the client may go on.
//!
//! A reset or a timeout is plainly a failure. A bare FIN is not: it can be a hang-up, a server that
//! half-closes and then only reads, or one that is tired of a silent client.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, ConnectionInfo};
use super::first_byte::{Alarm, Phase, Sent};
use super::history::Blame;
use super::relay::SocketFailure;
use super::shared::Shared;
use super::{account, rebalance};
use crate::config::Retry;
use crate::pool::{Close, EarlyEnd, Moment, Pool, Snapshot};

/// An upstream that ends within this of the client's last move has not tired of waiting.
const PROMPT: Duration = Duration::from_millis(200);

pub enum Decision {
    /// The relay goes on, and passes on whatever ending there is.
    Stay,
    Close(Close),
    FailOver(Cause),
}

/// Why a client leaves its upstream.
#[derive(Clone, Copy)]
pub struct Cause {
    pub how: EarlyEnd,
    pub blame: Blame,
    pub upstream: Remains,
}

/// What is left of the connection to that upstream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Remains {
    /// It has ended its stream, but may still be reading.
    HalfClosed,
    /// It may yet answer.
    Open,
    /// Its socket has failed, or both sides have ended.
    Ended(Option<SocketFailure>),
    /// We have given it up. If no other serves, the connection closes for this reason.
    GivenUp(Close),
}

/// The upstream has ended or failed.
#[cold]
pub fn on_early_end(shared: &Shared, connection: &mut Connection, now: Moment) -> Decision {
    let Connection { relay, info, .. } = connection;
    let sent = info.first_byte.sent(info.bytes[0]);
    let client_ended = relay.client_has_ended();
    // The upstream only followed a client that left.
    if relay.client_has_failed() || (client_ended && !sent.is_request()) {
        info.first_byte.stop_keeping(Phase::Excused);
        return Decision::Stay;
    }
    let failure = relay.upstream_failure();
    let late = now.since(info.last_active) > PROMPT;
    let blame = match (failure, sent) {
        _ if info.first_byte.owes_greeting() => Blame::Always,
        (_, Sent::Nothing | Sent::PartOfHello) if late => Blame::IfAnotherGreets,
        // No TLS client that wants an answer ends its stream here.
        (_, Sent::Hello) if client_ended => Blame::IfAnotherGreets,
        (Some(_), _) => Blame::Always,
        (None, _) if client_ended => Blame::IfAnotherGreets,
        (None, Sent::Hello) => Blame::Always,
        (None, _) => Blame::IfAnotherAnswers,
    };
    let cause = Cause {
        how: match failure {
            Some(SocketFailure::Abrupt) => EarlyEnd::Reset,
            Some(SocketFailure::AfterEnd) | None => EarlyEnd::HungUp,
        },
        blame,
        upstream: match failure {
            None if !client_ended => Remains::HalfClosed,
            _ => Remains::Ended(failure),
        },
    };
    if may_retry(shared, connection, sent) {
        return Decision::FailOver(cause);
    }
    // A server that tires of half a request resets whatever the client sends later.
    let blame = match blame {
        Blame::IfAnotherAnswers if late => Blame::IfAnotherGreets,
        blame => blame,
    };
    account::not_retried(shared, &mut connection.info, cause.how, blame);
    Decision::Stay
}

#[cold]
pub fn on_alarm(shared: &Shared, connection: &mut Connection, alarm: Alarm) -> Decision {
    let info = &connection.info;
    // The upstream has spoken since the alarm was raised, which `close_when_down` does not excuse.
    if !info.first_byte.is_waiting() {
        let closing = rebalance::must_close(info, &shared.snapshot.load());
        return closing.map_or(Decision::Stay, Decision::Close);
    }
    let sent = info.first_byte.sent(info.bytes[0]);
    let (how, upstream) = match (alarm, info.first_byte.timeout()) {
        (Alarm::Ejected, _) => {
            let closing = rebalance::must_close(info, &shared.snapshot.load());
            (
                EarlyEnd::NoReply,
                closing.map_or(Remains::Open, Remains::GivenUp),
            )
        }
        (Alarm::Vanished, _) => (EarlyEnd::NoReply, Remains::GivenUp(Close::UpstreamReset)),
        (Alarm::TimedOut, Some((_, how @ EarlyEnd::NoGreeting))) => {
            (how, Remains::GivenUp(Close::GreetingTimeout))
        }
        (Alarm::TimedOut, _) => (EarlyEnd::NoReply, Remains::GivenUp(Close::ReplyTimeout)),
    };
    let blame = match (alarm, how, sent) {
        (Alarm::Ejected, ..) => Blame::Ejected,
        // Nobody can answer half a hello.
        (Alarm::TimedOut, EarlyEnd::NoReply, Sent::PartOfHello) => Blame::IfAnotherGreets,
        _ => Blame::Always,
    };
    if !connection.relay.client_has_failed() && may_retry(shared, connection, sent) {
        return Decision::FailOver(Cause {
            how,
            blame,
            upstream,
        });
    }
    let Remains::GivenUp(reason) = upstream else {
        return Decision::Stay;
    };
    account::not_retried(shared, &mut connection.info, how, blame);
    Decision::Close(reason)
}

/// Goes by the `retry` that the connection began with. The failover also asks the one in force.
fn may_retry(shared: &Shared, connection: &Connection, sent: Sent) -> bool {
    let began_with = match connection.info.first_byte.phase {
        Phase::KeepingHello => Retry::Safe,
        Phase::KeepingAll => Retry::Always,
        _ => Retry::Connect,
    };
    sent.may_repeat(began_with) && any_pool(&shared.snapshot.load(), &connection.info).is_some()
}

/// The connection's pool, or else one of its listener's, to stand in until it is routed again.
pub fn any_pool<'a>(snapshot: &'a Snapshot, info: &ConnectionInfo) -> Option<&'a Arc<Pool>> {
    snapshot.pool(info.lease.upstream().pool.id).or_else(|| {
        let frontend = snapshot.frontend(info.client.admission.listener().id)?;
        snapshot.pool(frontend.routing.any_pool()?)
    })
}
