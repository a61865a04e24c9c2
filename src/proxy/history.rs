//! What has gone wrong for one client so far.

use std::sync::Arc;

use crate::pool::{AddressState, EarlyEnd, Lease, Pool, UpstreamId};

const MOST_ADDRESSES_TRIED: usize = 16;

/// Empty, and free of allocations, for a client whose first upstream serves it.
#[derive(Default)]
pub struct History {
    pub tried: Tried,
    /// Reported once the client's fate is known.
    pub failures: Vec<Failure>,
    /// A process before this one saw an upstream fail the client.
    pub failed_before_upgrade: bool,
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.tried.addresses.is_empty() && self.failures.is_empty() && !self.failed_before_upgrade
    }

    /// Keeps one entry for each address, however many rounds `retry_for` makes.
    pub fn add_failure(&mut self, lease: &Lease, how: EarlyEnd, blame: Blame) {
        let address = lease.address().clone();
        self.failures
            .retain(|earlier| !Arc::ptr_eq(&earlier.address, &address));
        self.failures.push(Failure {
            upstream: lease.upstream().id,
            address,
            how,
            blame,
        });
    }
}

/// The addresses that the client need not try again.
#[derive(Default)]
pub struct Tried {
    pub addresses: Vec<Arc<AddressState>>,
    /// Tries that cost the client time. Only these count towards `attempts`.
    pub timeouts: u32,
}

impl Tried {
    pub fn add(&mut self, lease: &Lease) {
        self.addresses.push(lease.address().clone());
    }

    pub fn is_exhausted(&self, pool: &Pool) -> bool {
        self.timeouts >= pool.policy.attempts.get() || self.addresses.len() >= MOST_ADDRESSES_TRIED
    }
}

/// An upstream accepted the client, and was left before its first byte.
pub struct Failure {
    pub upstream: UpstreamId,
    pub address: Arc<AddressState>,
    pub how: EarlyEnd,
    pub blame: Blame,
}

/// When a [`Failure`] counts against its upstream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    Always,
    /// It may only have half-closed, as a log sink does. An answer from another shows otherwise.
    IfAnotherAnswers,
    /// It may have tired of a silent client, unless the protocol has the server speak first.
    IfAnotherGreets,
    /// It has been ejected already.
    Ejected,
}
