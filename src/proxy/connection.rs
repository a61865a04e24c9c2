//! A relayed connection, and what falls due for it in time.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::Ledger;
use super::relay::Relay;
use crate::net::clock;
use crate::pool::{Close, Member, Moment, Pool, Snapshot};

/// Keepalive takes eight system calls to set up, which a shorter connection is spared.
const KEEPALIVE_AGE_MILLIS: u64 = 500;
/// How long what arrived before a reset may wait for the other peer to take it.
const RESET_GRACE_MILLIS: u64 = 1000;

pub struct Connection {
    pub relay: Relay,
    pub ledger: Ledger,
    pub serial: u32,
    pub task: Option<Waker>,
    /// All that is left is for a peer to acknowledge its last bytes, for which no event comes.
    pub flushing: bool,
    kept_alive: bool,
    /// What the kernel had left to deliver half way to the timeout. A slow reader can take
    /// minutes over a socket's buffer, unseen by the relay, and is not idle.
    undelivered: Option<u32>,
}

impl Connection {
    pub fn new(relay: Relay, ledger: Ledger, serial: u32) -> Self {
        Self {
            relay,
            ledger,
            serial,
            task: None,
            flushing: false,
            kept_alive: false,
            undelivered: None,
        }
    }

    pub fn note_activity(&mut self, now: Moment) {
        self.ledger.last_active = now;
        self.undelivered = None;
    }

    /// When [`Self::tend`] may next have something to do.
    pub fn next_visit(&self, now: Moment) -> Moment {
        // The longer a peer has stalled, the less often it is looked at.
        let stalled = now
            .since(self.ledger.last_active)
            .min(Duration::from_secs(2));
        let flush = if self.flushing {
            now.plus(stalled / 2)
        } else {
            Moment::NEVER
        };
        self.quiet_check()
            .min(self.ledger.moves_at)
            .min(self.keepalive_due())
            .min(flush)
    }

    /// Does what is due. Returns why the connection must close, if it must.
    pub fn tend(&mut self, snapshot: &Snapshot, now: Moment) -> Option<Close> {
        if self.quiet_check() <= now {
            let undelivered = self.relay.undelivered() as u32;
            match self.undelivered.replace(undelivered) {
                Some(earlier) if earlier == undelivered => return Some(self.patience().1),
                Some(_) => self.note_activity(now),
                None => {}
            }
        }
        if self.ledger.moves_at <= now {
            self.ledger.moves_at = Moment::NEVER;
            let pool = snapshot.pool(&self.ledger.lease.upstream().pool.name);
            let moves =
                |pool: &Arc<Pool>| pool.policy.rebalance.is_some() && self.is_misplaced(pool);
            if pool.is_some_and(moves) {
                return Some(Close::Rebalanced);
            }
        }
        if self.keepalive_due() <= now {
            self.kept_alive = true;
            if let Some(quiet) = snapshot.keepalive {
                self.relay.keep_alive(quiet);
            }
        }
        if let Some(task) = self.task.as_ref().filter(|_| self.flushing) {
            task.wake_by_ref();
        }
        None
    }

    /// Whether `rebalance` should close it.
    pub fn is_misplaced(&self, pool: &Pool) -> bool {
        let upstream = self.ledger.lease.upstream();
        let stays = self.ledger.displaced
            || upstream.pool.name != pool.state.name
            || pool.is_draining(upstream);
        let elsewhere = |owner: &Member| owner.name() != &upstream.name;
        !stays
            && pool
                .owner(&self.ledger.client.key(pool))
                .is_some_and(elsewhere)
    }

    /// For how many milliseconds it may be quiet, and the reason to close it then.
    fn patience(&self) -> (u64, Close) {
        let patience = self.ledger.patience;
        match self.relay.failure() {
            Some((reason, true)) => (patience.half_closed.min(patience.idle), reason),
            Some((reason, false)) => (RESET_GRACE_MILLIS, reason),
            None if self.relay.is_half_closed() && patience.half_closed <= patience.idle => {
                (patience.half_closed, Close::HalfCloseTimeout)
            }
            None => (patience.idle, Close::IdleTimeout),
        }
    }

    fn quiet_check(&self) -> Moment {
        let quiet = match (self.patience().0, self.undelivered) {
            (whole, Some(_)) | (whole @ u64::MAX, None) => whole,
            (whole, None) => whole / 2,
        };
        self.ledger
            .last_active
            .plus_millis(clock::LAG_MILLIS)
            .plus_millis(quiet)
    }

    fn keepalive_due(&self) -> Moment {
        match self.kept_alive {
            true => Moment::NEVER,
            false => self.ledger.client.arrived.plus_millis(KEEPALIVE_AGE_MILLIS),
        }
    }
}
