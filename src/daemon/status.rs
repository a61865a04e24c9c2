//! What the running balancer reports about itself. The field names are the JSON that users read.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::Balance;
pub use crate::control::{Phase, Rejection};

/// Totals by a fixed word, such as a close reason. Every word is present, from 0.
pub type Tally = BTreeMap<String, u64>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub config: String,
    pub state: Phase,
    /// Unix time at which the service started; an upgrade keeps it.
    pub started_at: f64,
    pub workers: usize,
    /// Live tasks on all threads.
    pub tasks: usize,
    pub upgrades: u64,
    /// Connections that ended in a panic.
    pub panics: u64,
    pub dropped_log_lines: u64,
    pub reloads: Reloads,
    pub listeners: Vec<ListenerStatus>,
    pub pools: Vec<PoolStatus>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reloads {
    pub applied: u64,
    pub rejected: u64,
    /// Unix time at which the running config was loaded.
    pub loaded_at: f64,
    /// How long that took.
    pub load_seconds: f64,
    /// Why the file on disk is not the running one.
    pub rejection: Option<Rejection>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListenerStatus {
    /// As bound, so with the real port where the file says 0.
    pub address: String,
    pub pool: Option<String>,
    pub routes: usize,
    pub connections_open: u64,
    pub connections_total: u64,
    /// Clients that were closed before they reached an upstream, by reason.
    pub refused: Tally,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    pub balance: String,
    pub layout: String,
    /// Equal on instances that place every key alike when their upstreams are equally healthy.
    pub fingerprint: String,
    #[serde(default)]
    pub role: Option<String>,
    /// Under `balance = "first"`, the upstream that takes the clients.
    #[serde(default)]
    pub in_use: Option<String>,
    /// Under `role = "primary"`, the upstreams that answer as one. More than one is a fault.
    #[serde(default)]
    pub primaries: Vec<String>,
    /// Set while no upstream is up and in service.
    #[serde(default)]
    pub outage: Option<Outage>,
    /// What is wrong, worst first. A command works these out anew, since an older balancer sends
    /// none, and a newer one may send other kinds.
    #[serde(skip_deserializing)]
    pub problems: Vec<Problem>,
    /// Includes connections to upstreams that have since been removed.
    pub connections_open: u64,
    /// Clients that wait for a place.
    pub queued: u64,
    /// Connects that followed a failed one for the same client.
    pub retries: u64,
    /// Clients that an upstream failed before its first byte, and that another served.
    #[serde(default)]
    pub clients_saved: u64,
    /// Those that no other served.
    #[serde(default)]
    pub clients_lost: u64,
    /// Finished connections, by reason.
    pub closed: Tally,
    pub connect_time: Histogram,
    pub upstreams: Vec<UpstreamStatus>,
}

impl PoolStatus {
    pub fn is_serving(&self) -> bool {
        self.upstreams.iter().any(UpstreamStatus::is_serving)
    }

    /// Whether `layout` means anything.
    pub fn hashes(&self) -> bool {
        let mut all = Balance::ALL.iter();
        all.any(|balance| balance.hashes() && balance.name() == self.balance)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outage {
    /// `None` while the first checks are under way.
    pub since_seconds: Option<f64>,
    pub clients: OutageClients,
    /// The pool's `retry_for`.
    pub retry_for_seconds: Option<f64>,
}

/// What a new client gets during an outage.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OutageClients {
    /// For a first check or look-up.
    Waiting,
    /// On the upstreams that are down.
    Tried,
    Refused,
}

/// The sentences are for people, and may change.
#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub since_seconds: Option<f64>,
    pub summary: String,
    /// What it means for clients.
    pub effect: Option<String>,
}

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ProblemKind {
    Outage,
    Split,
    Down,
    Full,
    /// One address is down, of an upstream that is up.
    Address,
    Drained,
    Pending,
}

/// Sums over all listeners and pools. Those that have left the file no longer count.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Totals {
    /// Unix time.
    pub time: f64,
    pub connections_open: u64,
    pub connections_total: u64,
    /// Clients that were refused because no upstream could take them.
    pub unserved_total: u64,
    /// In both directions.
    pub bytes_total: u64,
    /// Those that are drained or have weight 0 are left out.
    pub upstreams_down: u64,
    /// Pools with no upstream up and in service.
    pub pools_down: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Histogram {
    /// Upper bounds in seconds.
    pub bounds: Vec<f64>,
    /// Not cumulative. The last counts what is above every bound.
    pub counts: Vec<u64>,
    pub sum_seconds: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UpstreamStatus {
    pub name: String,
    /// Empty while a host name has not resolved.
    pub addresses: Vec<String>,
    /// The verdict on each of `addresses`.
    #[serde(default)]
    pub address_health: Vec<AddressStatus>,
    /// That of its best address.
    pub health: HealthStatus,
    /// Why it is down.
    pub reason: Option<String>,
    /// Seconds since `health` last changed.
    pub since_seconds: f64,
    pub drained: bool,
    pub backup: bool,
    /// The upstream's, or its SRV record's.
    #[serde(default)]
    pub priority: u16,
    pub weight: f64,
    /// Below `weight` during slow start.
    pub effective_weight: f64,
    /// The share of keys that it owns now, 0 to 1.
    pub share: f64,
    /// For one that is down or drained: who has its keys, largest first, as shares of all keys.
    pub moved_to: Vec<Taker>,
    pub max_connections: Option<u32>,
    pub connections_open: u64,
    pub connections_total: u64,
    pub connect_failures: u64,
    /// From clients to the upstream.
    pub bytes_sent: u64,
    /// From the upstream to clients.
    pub bytes_received: u64,
    pub checks_passed: u64,
    pub checks_failed: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddressStatus {
    pub address: String,
    pub health: HealthStatus,
    pub reason: Option<String>,
}

impl UpstreamStatus {
    /// Whether the operator wants it to take new connections, whatever its health.
    pub fn is_enabled(&self) -> bool {
        !self.drained && self.weight > 0.0
    }

    pub fn is_serving(&self) -> bool {
        self.is_enabled() && self.health == HealthStatus::Up
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HealthStatus {
    /// Its first check or look-up has not ended.
    Pending,
    Up,
    /// A sound server, but not in the pool's `role`.
    Standby,
    Down,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Taker {
    pub upstream: String,
    pub share: f64,
}
