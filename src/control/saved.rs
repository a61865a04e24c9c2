//! What outlasts a restart, as `state_dir` holds it. `docs/formats.md` describes these records.
//!
//! Every later release must read them as they are here. A new field needs a default.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// What to write, and where.
#[derive(Clone, Debug, PartialEq)]
pub struct Save {
    pub folder: PathBuf,
    pub state: SavedState,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedState {
    /// As bound. They tell this instance from others that share the folder.
    pub listeners: Vec<String>,
    /// All of them, so that a name that is not here is known to be new.
    pub pools: Vec<SavedPool>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SavedPool {
    pub name: Arc<str>,
    /// It tells a renamed pool from another of the same servers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub drained: Vec<SavedUpstream>,
    /// Under `failback = false`, with the one address that is in use.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub in_use: Option<SavedUpstream>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SavedUpstream {
    pub name: Arc<str>,
    /// They find it if it is renamed while the balancer is stopped.
    #[serde(default)]
    pub addresses: Vec<String>,
}

impl SavedPool {
    pub fn upstreams(&self) -> impl Iterator<Item = &SavedUpstream> {
        self.drained.iter().chain(&self.in_use)
    }
}
