//! The live counts of pools, upstreams and addresses, which workers share and snapshots outlive.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::counters::{Close, Counters, Throttle, UpstreamCount};
use super::gate::Gate;
use super::moment::Version;
use crate::config::Endpoint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UpstreamId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AddressId(pub u64);

/// A name that a reload may change while connections refer to it.
pub struct Name(ArcSwap<Arc<str>>);

impl Name {
    pub(super) fn new(name: Arc<str>) -> Self {
        Self(ArcSwap::from_pointee(name))
    }

    pub fn get(&self) -> Arc<str> {
        Arc::clone(&self.0.load())
    }

    pub fn set(&self, name: Arc<str>) {
        self.0.store(Arc::new(name));
    }
}

pub struct PoolState {
    pub id: PoolId,
    pub name: Name,
    /// Counts leases. Its waiters are the queued clients.
    pub gate: Gate,
    /// Held by the client at the head of the queue, which keeps the queue in order.
    pub queue_head: tokio::sync::Mutex<()>,
    /// Turns taken by `round-robin` and `least-connections`.
    pub turn: AtomicU64,
    /// The same for second tries, which would otherwise skip the same upstream's turn each time.
    pub retry_turn: AtomicU64,
    pub retries: AtomicU64,
    /// Clients that an upstream failed after accepting them, and that another served.
    pub saved: AtomicU64,
    /// Those that no other served.
    pub lost: AtomicU64,
    pub closed: Counters<Close>,
    pub connect_times: ConnectTimes,
    pub connect_complaints: Throttle,
}

impl PoolState {
    pub fn new(id: PoolId, name: Arc<str>) -> Arc<Self> {
        Arc::new(Self {
            id,
            name: Name::new(name),
            gate: Gate::default(),
            queue_head: Default::default(),
            turn: AtomicU64::new(0),
            retry_turn: AtomicU64::new(0),
            retries: AtomicU64::new(0),
            saved: AtomicU64::new(0),
            lost: AtomicU64::new(0),
            closed: Counters::default(),
            connect_times: ConnectTimes::default(),
            connect_complaints: Throttle::default(),
        })
    }
}

/// Counts an upstream's connections, to whichever of its addresses, past or present.
pub struct UpstreamState {
    pub id: UpstreamId,
    pub name: Name,
    pub pool: Arc<PoolState>,
    pub gate: Gate,
    pub counts: Counters<UpstreamCount>,
}

impl UpstreamState {
    pub fn new(id: UpstreamId, name: Arc<str>, pool: Arc<PoolState>) -> Arc<Self> {
        Arc::new(Self {
            id,
            name: Name::new(name),
            pool,
            gate: Gate::default(),
            counts: Counters::default(),
        })
    }
}

/// How clients have fared at one address of an upstream.
pub struct AddressState {
    pub id: AddressId,
    pub endpoint: Endpoint,
    /// Counts the pool's leases on this endpoint, under whichever upstream.
    gate: Arc<Gate>,
    /// Clients' connects that failed since one succeeded.
    failed_connects: AtomicU32,
    /// It has served a client since [`Self::take_replied`].
    replied: AtomicBool,
}

impl AddressState {
    pub fn new(id: AddressId, endpoint: Endpoint, gate: Arc<Gate>) -> Arc<Self> {
        Arc::new(Self {
            id,
            endpoint,
            gate,
            failed_connects: AtomicU32::new(0),
            replied: AtomicBool::new(false),
        })
    }

    /// Not so for `host:*`: one closed port says nothing of the others, and clients choose it.
    pub fn is_judged_by_clients(&self) -> bool {
        !self.endpoint.uses_client_port()
    }

    pub fn failed_connects(&self) -> u32 {
        self.failed_connects.load(Relaxed)
    }

    pub fn set_failed_connects(&self, count: u32) {
        // A store for each connection would bounce the cache line between workers.
        if self.failed_connects() != count {
            self.failed_connects.store(count, Relaxed);
        }
    }

    pub fn note_reply(&self) {
        if !self.replied.load(Relaxed) {
            self.replied.store(true, Relaxed);
        }
    }

    pub fn take_replied(&self) -> bool {
        self.replied.swap(false, Relaxed)
    }
}

/// Why a connection is not on its key's owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detour {
    /// The owner was too busy.
    Load,
    /// This owner failed the client, though it was up.
    Failure(UpstreamId),
}

/// One connection's place on an upstream, given back on drop.
pub struct Lease {
    upstream: Arc<UpstreamState>,
    address: Arc<AddressState>,
    pub detour: Option<Detour>,
    /// Of the pool that chose it.
    pub(super) version: Version,
}

impl Lease {
    /// The caller has entered the gates of the upstream and of its pool.
    pub(super) fn entered(
        upstream: Arc<UpstreamState>,
        address: Arc<AddressState>,
        detour: Option<Detour>,
        version: Version,
    ) -> Self {
        address.gate.enter();
        Self {
            upstream,
            address,
            detour,
            version,
        }
    }

    /// A place beyond any limit, for a connection that another process opened.
    pub fn force(
        upstream: Arc<UpstreamState>,
        address: Arc<AddressState>,
        detour: Option<Detour>,
    ) -> Self {
        upstream.pool.gate.enter();
        upstream.gate.enter();
        Self::entered(upstream, address, detour, Version::default())
    }

    pub fn upstream(&self) -> &Arc<UpstreamState> {
        &self.upstream
    }

    pub fn address(&self) -> &Arc<AddressState> {
        &self.address
    }

    pub fn note_connect(&self, took: Duration) {
        self.upstream.counts.add(UpstreamCount::Connections, 1);
        self.upstream.pool.connect_times.record(took);
        self.address.set_failed_connects(0);
    }

    pub fn note_failed_connect(&self) {
        self.upstream.counts.add(UpstreamCount::ConnectFailures, 1);
        if self.address.is_judged_by_clients() {
            self.address.failed_connects.fetch_add(1, Relaxed);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // In this order the pool never counts fewer than its upstreams, as `load_factor` needs.
        self.address.gate.back_out();
        self.upstream.gate.back_out();
        self.upstream.pool.gate.leave();
    }
}

/// A histogram of how long connects took.
#[derive(Default)]
pub struct ConnectTimes {
    /// The last is for what is above every bound.
    pub counts: [AtomicU64; Self::BOUNDS_MICROS.len() + 1],
    pub sum_micros: AtomicU64,
}

impl ConnectTimes {
    pub const BOUNDS_MICROS: [u64; 12] = [
        250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000,
        2_500_000,
    ];

    fn record(&self, took: Duration) {
        let micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX);
        let bucket = Self::BOUNDS_MICROS.partition_point(|&bound| bound < micros);
        self.counts[bucket].fetch_add(1, Relaxed);
        self.sum_micros.fetch_add(micros, Relaxed);
    }
}
