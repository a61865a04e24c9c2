//! What the controller knows, as an upgrade hands it to the next process.
//!
//! Every later release must read these records as they are here. A new field needs a default.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::answer::Found;
use super::health::HealthTracker;
use super::hold::Held;
use super::saved::SavedPool;
use crate::pool::{Health, Moment, Ramp};

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    /// Unix time at which the service started.
    pub started_at: f64,
    pub upgrades: u64,
    pub reloads_applied: u64,
    pub reloads_rejected: u64,
    pub answers: Vec<AnswerRecord>,
    pub pools: Vec<PoolRecord>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AnswerRecord {
    pub(super) query: String,
    pub(super) discovers: bool,
    pub(super) found: Arc<[Found]>,
    #[serde(default)]
    pub(super) found_as: Option<String>,
    #[serde(default)]
    pub(super) failing: bool,
    #[serde(default, skip_serializing_if = "Held::is_empty")]
    pub(super) held: Held,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PoolRecord {
    pub(super) name: Arc<str>,
    pub(super) members: Vec<MemberRecord>,
    pub(super) drained: Vec<Arc<str>>,
    /// For the first release, which looks for misplaced connections only when told to.
    pub(super) rebalance_owed: bool,
    #[serde(default)]
    pub(super) down_since: Option<Moment>,
    /// What its checks asked for. Their verdicts say nothing of another role.
    #[serde(default)]
    pub(super) role: Option<String>,
    /// Under `balance = "first"`: the name and address of the upstream that was chosen last.
    #[serde(default)]
    pub(super) in_use: Option<(Arc<str>, String)>,
    /// What was read from `state_dir` at the start, and still awaits its upstream.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) restoring: Option<SavedPool>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct MemberRecord {
    pub(super) name: Arc<str>,
    pub(super) health: Health,
    pub(super) since: Moment,
    pub(super) ramp: Ramp,
    #[serde(default)]
    pub(super) holds_keys: bool,
    /// `None` from the first release, which knew health by name only.
    #[serde(default)]
    pub(super) addresses: Option<Vec<AddressRecord>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AddressRecord {
    pub(super) address: String,
    pub(super) host: Option<Arc<str>>,
    pub(super) health_port: Option<u16>,
    /// `None` where there are no checks.
    pub(super) check: Option<HealthTracker>,
    pub(super) failed_connects: u32,
}
