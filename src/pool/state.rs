//! The live state of pools and upstreams. It belongs to a name, and outlives snapshots.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::Notify;

use super::counters::Throttle;
use super::{Close, Counters, Gate, UpstreamCount};

#[derive(Default)]
pub struct PoolState {
    pub name: String,
    /// Counts leases. Its waiters are the queued clients.
    pub gate: Gate,
    /// Held by the client at the head of the queue, which keeps the queue in order.
    pub turnstile: tokio::sync::Mutex<()>,
    /// Turns taken by `round-robin` and `least-connections`.
    pub turn: AtomicU64,
    pub retries: AtomicU64,
    pub closed: Counters<Close>,
    pub connect_times: ConnectTimes,
    pub connect_complaints: Throttle,
    /// Only the control task locks this.
    upstreams: Mutex<HashMap<Arc<str>, Weak<UpstreamState>>>,
}

impl PoolState {
    pub fn new(name: &str) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            ..Self::default()
        })
    }

    /// The state of the upstream of that name. One that was removed keeps its state while it has
    /// connections, so they still count if it comes back.
    pub fn upstream(self: &Arc<Self>, name: &str) -> Arc<UpstreamState> {
        let mut known = self
            .upstreams
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some(state) = known.get(name).and_then(Weak::upgrade) {
            return state;
        }
        if known.len() == known.capacity() {
            known.retain(|_, state| state.strong_count() > 0);
        }
        let state = Arc::new(UpstreamState {
            name: name.into(),
            pool: self.clone(),
            gate: Gate::default(),
            counts: Counters::default(),
            failed_connects: AtomicU32::new(0),
            last_failure: AtomicI32::new(0),
            connect_failed: Notify::new(),
        });
        known.insert(state.name.clone(), Arc::downgrade(&state));
        state
    }
}

pub struct UpstreamState {
    pub name: Arc<str>,
    pub pool: Arc<PoolState>,
    pub gate: Gate,
    pub counts: Counters<UpstreamCount>,
    /// Clients' connects that failed since one succeeded.
    failed_connects: AtomicU32,
    /// An error number, or 0 for a timeout.
    last_failure: AtomicI32,
    connect_failed: Notify,
}

/// Why a client's connect failed through the upstream's fault.
#[derive(Debug)]
pub enum ConnectFailure {
    TimedOut,
    Error(io::Error),
}

impl UpstreamState {
    pub fn note_connect(&self, took: Duration) {
        self.counts.add(UpstreamCount::Connections, 1);
        self.pool.connect_times.record(took);
        self.forgive_connects();
    }

    pub fn note_failure(&self, failure: &ConnectFailure) {
        let code = match failure {
            ConnectFailure::TimedOut => 0,
            ConnectFailure::Error(error) => error.raw_os_error().unwrap_or(libc::EPROTO),
        };
        self.counts.add(UpstreamCount::ConnectFailures, 1);
        self.last_failure.store(code, Relaxed);
        self.failed_connects.fetch_add(1, Relaxed);
        self.connect_failed.notify_one();
    }

    pub fn failed_connects(&self) -> u32 {
        self.failed_connects.load(Relaxed)
    }

    pub fn forgive_connects(&self) {
        if self.failed_connects() > 0 {
            self.failed_connects.store(0, Relaxed);
        }
    }

    /// Waits for a client's connect to fail. For the upstream's one monitor.
    pub async fn next_failure(&self) -> ConnectFailure {
        self.connect_failed.notified().await;
        match self.last_failure.load(Relaxed) {
            0 => ConnectFailure::TimedOut,
            code => ConnectFailure::Error(io::Error::from_raw_os_error(code)),
        }
    }
}

/// One connection's place on an upstream, given back on drop.
pub struct Lease(pub(super) Arc<UpstreamState>);

impl Lease {
    /// A place beyond any limit, for a connection that is already open.
    pub fn force(upstream: Arc<UpstreamState>) -> Self {
        upstream.pool.gate.enter();
        upstream.gate.enter();
        Self(upstream)
    }

    pub fn upstream(&self) -> &Arc<UpstreamState> {
        &self.0
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // In this order the pool never counts fewer than its upstreams, as `load_factor` needs.
        self.0.gate.back_out();
        self.0.pool.gate.leave();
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
