//! Moves a client to another upstream after its relay has begun.
//!
//! The connection to the former upstream is kept until another takes its place. If none does, the
//! relay is put together again, and ends as it would have without a retry.

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::client::Request;
use super::connect::{self, NoUpstream, Upstream};
use super::connection::{Connection, ConnectionInfo, Timeouts};
use super::dial::Connected;
use super::first_byte::{Details, FirstByteWait, Phase, RetrySettings, Sent};
use super::history::{Blame, History};
use super::pending::{PendingClient, Place};
use super::relay::{End, Relay};
use super::retry::{self, Cause, Remains};
use super::table::ConnectionKey;
use super::trial::{self, Event};
use super::worker::Worker;
use super::{account, drive, fault, rebalance, route};
use crate::net::clock::{self, within};
use crate::net::stream::{self, ResetOnDrop};
use crate::net::watched::Watched;
use crate::pool::{AddressState, Close, Detour, EarlyEnd, Lease, Moment, Refusal, UpstreamState};

/// How long the next upstream has to speak when the former may only have half-closed.
const TRIAL: Duration = Duration::from_secs(3);
/// The same when the former may have tired of the client, which is waiting to be told.
const SHORT_TRIAL: Duration = Duration::from_millis(500);

/// Takes the connection out of the table at once, and searches in a task.
#[cold]
pub fn start(worker: &Rc<Worker>, key: ConnectionKey, cause: Cause) {
    let begin = || Failover::begin(worker, worker.table.remove(key)?, cause);
    let Some(Some(mut failover)) = fault::contain(&worker.shared, begin) else {
        return;
    };
    worker.spawn(async move |worker| {
        let signal = failover.pending.client.close_signal();
        let outcome = signal.unless_closed(pin!(failover.search())).await;
        match outcome.unwrap_or(Outcome::Closed) {
            Outcome::Switch(upstream) => failover.switch(upstream),
            Outcome::GiveUp => failover.give_up(),
            Outcome::ClientLeft => failover.close(Close::ClientReset),
            Outcome::Closed => failover.close(Close::Operator),
            // The next process finds the upstream as this one did, and searches again.
            Outcome::HandOver => {
                let (relay, info) = failover.restore();
                drive::resume(worker, relay, info);
            }
        }
    });
}

/// The pool may have changed while the connection was out of the table.
fn rejoin(worker: &Worker, relay: Relay, info: ConnectionInfo) {
    if let Some(key) = drive::resume(worker, relay, info) {
        rebalance::review_returned(worker, key);
    }
}

enum Outcome {
    Switch(Upstream),
    GiveUp,
    ClientLeft,
    /// By an operator.
    Closed,
    HandOver,
}

struct Failover {
    worker: Rc<Worker>,
    pending: PendingClient,
    history: History,
    cause: Cause,
    former: Former,
}

/// The upstream that is being left, and what it takes to go back to it.
struct Former {
    link: Connected,
    upstream: Arc<UpstreamState>,
    address: Arc<AddressState>,
    detour: Option<Detour>,
    /// Given back as soon as the connection is of no use, so that it keeps no client waiting.
    lease: Option<Lease>,
    timeouts: Timeouts,
    /// How many of the client's bytes it has been counted with.
    bytes: u64,
    phase: Phase,
    settings: RetrySettings,
}

impl Failover {
    fn begin(worker: &Rc<Worker>, connection: Connection, cause: Cause) -> Option<Self> {
        let Connection {
            relay, mut info, ..
        } = connection;
        let snapshot = worker.shared.snapshot.load();
        let Some(pool) = retry::any_pool(&snapshot, &info).cloned() else {
            worker.end(relay, info, Close::UpstreamReset);
            return None;
        };
        let [client, upstream] = relay.detach(&worker.poller).0;
        let (socket, unsent) = (Watched::new(upstream.socket), client.held);
        let Details {
            bytes,
            tlvs,
            settings,
            mut history,
        } = std::mem::take(info.first_byte.details());
        history.tried.add(&info.lease);
        history.add_failure(&info.lease, cause.how, cause.blame);
        let took_time = match cause.upstream {
            Remains::GivenUp(_) => cause.blame != Blame::Ejected,
            Remains::Ended(_) => cause.blame == Blame::IfAnotherGreets,
            Remains::HalfClosed | Remains::Open => false,
        };
        history.tried.timeouts += u32::from(took_time);
        let pending = PendingClient {
            client: worker.pending.insert(info.client),
            socket: ResetOnDrop::new(Watched::new(client.socket)),
            request: Request {
                pool,
                just_routed: false,
                destination: settings.destination,
                tlvs,
                early: bytes,
                postgres_tls: settings.postgres_tls,
                retry_until: settings.retry_until,
            },
        };
        pending.client.mark_admitted();
        let in_use = matches!(cause.upstream, Remains::HalfClosed | Remains::Open);
        *pending.client.place() = Place {
            failing_over: true,
            leaving: in_use.then_some(info.lease.upstream().id),
            ..Place::default()
        };
        let former = Former {
            link: Connected::new(socket, unsent),
            upstream: info.lease.upstream().clone(),
            address: info.lease.address().clone(),
            detour: info.lease.detour,
            lease: in_use.then_some(info.lease),
            timeouts: info.timeouts,
            bytes: info.bytes[0],
            phase: info.first_byte.phase,
            settings,
        };
        Some(Self {
            worker: worker.clone(),
            pending,
            history,
            cause,
            former,
        })
    }

    async fn search(&mut self) -> Outcome {
        let early = &self.pending.request.early;
        let sent = Sent::of(&early[..early.len().saturating_sub(self.former.settings.refused)]);
        let routed = route::latest(&self.worker, &self.pending);
        if !routed.is_ok_and(|routed| sent.may_repeat(routed.pool.policy.retry)) {
            return Outcome::GiveUp;
        }
        loop {
            let limit = self.is_tired().then_some(SHORT_TRIAL);
            let may_be_reading = self.may_be_reading();
            let client = may_be_reading.then(|| trial::unrepeatable_bytes(&self.pending));
            let next = connect::next_upstream(&self.worker, &mut self.pending, &mut self.history);
            let found = tokio::select! {
                biased;
                found = within(limit, next) => found,
                Some(()) = async { client?.await } => None,
            };
            let outcome = match found {
                Some(Ok(upstream)) if self.cause.upstream == Remains::HalfClosed => {
                    self.try_out(upstream).await
                }
                Some(Ok(upstream)) => Some(Outcome::Switch(upstream)),
                // The relay passes on what the client sent before it left.
                Some(Err(NoUpstream::Refused(Refusal::ClientLeft))) if may_be_reading => {
                    Some(Outcome::GiveUp)
                }
                Some(Err(NoUpstream::Refused(Refusal::ClientLeft))) => Some(Outcome::ClientLeft),
                Some(Err(NoUpstream::Refused(refusal))) => self.pause(refusal).await,
                Some(Err(NoUpstream::HandOver)) => Some(Outcome::HandOver),
                None => Some(Outcome::GiveUp),
            };
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }

    /// Keeps both upstreams until it is plain which is the right one. `None` if this one ends too.
    async fn try_out(&mut self, mut upstream: Upstream) -> Option<Outcome> {
        let policy = &self.pending.request.pool.policy;
        let longest = if self.is_tired() { SHORT_TRIAL } else { TRIAL };
        let limit = policy.reply_timeout.filter(|_| self.has_request());
        let limit = limit.unwrap_or(longest).min(longest);
        let speaks_first = policy.greeting_timeout.is_some();
        // If it is dropped, it must not take part of a request for the whole.
        stream::reset_on_close(&upstream.link.socket);
        let event = match speaks_first {
            // A server that should have greeted is no log sink.
            true => Event::Spoke,
            false => self.watch(Some(&mut upstream.link), limit).await,
        };
        let switches = match event {
            Event::Spoke | Event::FormerFailed(_) => true,
            Event::TimeUp | Event::ClientEnded => self.has_request(),
            Event::Unrepeatable => !self.may_be_reading(),
            _ => false,
        };
        if switches || self.pending.request.early.is_empty() {
            let _ = upstream.link.socket.set_linger(None);
        }
        Some(match event {
            _ if switches => Outcome::Switch(upstream),
            Event::Ended(how) => {
                let lease = &upstream.lease;
                let blame = match Sent::of(&self.pending.request.early) {
                    Sent::Hello => self.cause.blame,
                    _ => Blame::IfAnotherAnswers,
                };
                self.history.add_failure(lease, how, blame);
                self.history.tried.add(lease);
                // Bounds what each client of a pool of log sinks costs.
                self.history.tried.timeouts += u32::from(blame != Blame::Always);
                return None;
            }
            Event::ClientFailed => Outcome::ClientLeft,
            Event::HandOver => Outcome::HandOver,
            _ => Outcome::GiveUp,
        })
    }

    /// Waits for the next round of `retry_for`, if there is one. `None` when it is due.
    async fn pause(&mut self, refusal: Refusal) -> Option<Outcome> {
        // Only a failure is worth waiting out.
        let may_be_tired =
            self.cause.blame == Blame::IfAnotherGreets && self.cause.how != EarlyEnd::Reset;
        if may_be_tired || self.cause.upstream == Remains::Open {
            return Some(Outcome::GiveUp);
        }
        let Some(pause) =
            connect::next_round(&mut self.pending.request, &mut self.history, refusal)
        else {
            return Some(Outcome::GiveUp);
        };
        if !self.may_be_reading() {
            let left = within(Some(pause), self.pending.socket.abandoned()).await;
            return left.map(|()| Outcome::ClientLeft);
        }
        match self.watch(None, pause).await {
            Event::ClientEnded | Event::Unrepeatable => Some(Outcome::GiveUp),
            Event::ClientFailed => Some(Outcome::ClientLeft),
            _ => None,
        }
    }

    async fn watch(&mut self, next: Option<&mut Connected>, limit: Duration) -> Event {
        let (pending, former) = (&mut self.pending, &mut self.former.link);
        let event = trial::watch(&self.worker, pending, former, next, limit).await;
        if let Event::FormerFailed(failure) = event {
            self.cause.upstream = Remains::Ended(Some(failure));
            if let Some(lease) = self.former.lease.take()
                && self.cause.blame == Blame::IfAnotherAnswers
            {
                self.cause.blame = Blame::Always;
                self.history
                    .add_failure(&lease, self.cause.how, Blame::Always);
            }
        }
        event
    }

    /// Whether the former upstream may be a log sink. One that was sent a hello is none.
    fn may_be_reading(&self) -> bool {
        self.cause.upstream == Remains::HalfClosed && self.cause.blame != Blame::Always
    }

    fn has_request(&self) -> bool {
        Sent::of(&self.pending.request.early).is_request()
    }

    fn is_tired(&self) -> bool {
        (self.cause.upstream, self.cause.blame) == (Remains::HalfClosed, Blame::IfAnotherGreets)
    }

    fn switch(self, upstream: Upstream) {
        stream::reset_on_close(&self.former.link.socket);
        connect::start_relay(&self.worker, self.pending, upstream, self.history);
    }

    fn give_up(self) {
        let (worker, cause) = (self.worker.clone(), self.cause);
        let (relay, mut info) = self.restore();
        if cause.upstream != Remains::Open {
            account::not_retried(&worker.shared, &mut info, cause.how, cause.blame);
        }
        match cause.upstream {
            Remains::GivenUp(reason) => worker.end(relay, info, reason),
            _ => rejoin(&worker, relay, info),
        }
    }

    fn close(self, reason: Close) {
        let worker = self.worker.clone();
        let (relay, info) = self.restore();
        worker.end(relay, info, reason);
    }

    /// The relay as it was, with whatever the client has sent meanwhile.
    fn restore(self) -> (Relay, ConnectionInfo) {
        let Self {
            pending,
            former,
            mut history,
            cause,
            ..
        } = self;
        // With no other upstream to compare them with, bare FINs prove nothing.
        history
            .failures
            .retain(|failure| failure.blame == Blame::Always);
        let request = pending.request;
        let read = request.early.len() as u64;
        let settings = RetrySettings {
            retry_until: request.retry_until,
            ..former.settings
        };
        let details = Details {
            bytes: request.early,
            tlvs: request.tlvs,
            settings,
            history,
        };
        let mut info = ConnectionInfo {
            client: pending.client.into_client(),
            lease: former
                .lease
                .unwrap_or_else(|| Lease::force(former.upstream, former.address, former.detour)),
            moves_at: Moment::NEVER,
            timeouts: former.timeouts,
            last_active: clock::now(),
            bytes: [former.bytes, 0],
            first_byte: FirstByteWait {
                phase: former.phase,
                details: Some(Box::new(details)),
            },
        };
        account::transferred(&mut info, [read.saturating_sub(former.bytes) as usize, 0]);
        let failure = match cause.upstream {
            Remains::Ended(failure) => failure,
            _ => None,
        };
        let relay = Relay::new(
            End::new(pending.socket.into_inner(), false),
            End::new(former.link.socket, false),
            former.link.unsent,
        );
        (relay.with_upstream_failure(failure), info)
    }
}
