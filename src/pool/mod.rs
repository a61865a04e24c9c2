//! Upstream state, the health state machine, the choice of an upstream, and the snapshot.
//!
//! Nothing here does I/O or reads a clock. A [`Snapshot`] is immutable; what changes with each
//! connection lives in the `*State` types, which outlive snapshots.

mod clients;
mod counters;
mod frontend;
mod gate;
mod health;
mod member;
mod moment;
mod pick;
mod placement;
mod rotation;
mod routes;
mod state;
mod survey;

use std::sync::Arc;

pub use counters::{Close, Counters, Refusal, Shortage, Throttles, UpstreamCount, Word};
pub use frontend::{Admission, Frontend, Full, ListenerId, ListenerState};
pub use gate::Gate;
pub use health::{Health, Judge};
pub use member::{Member, Ramp, Tier};
pub use moment::Moment;
pub use pick::Pick;
pub use placement::Pool;
pub use state::{ConnectFailure, ConnectTimes, Lease, PoolState, UpstreamState};
pub use survey::{HEIRS_NAMED, Heirs};

use crate::config::Timeout;

/// All that the data path needs to serve a client.
#[derive(Default)]
pub struct Snapshot {
    /// Sorted by id.
    pub frontends: Vec<Arc<Frontend>>,
    /// Sorted by name.
    pub pools: Vec<Arc<Pool>>,
    pub keepalive: Timeout,
    pub log_connections: bool,
}

impl Snapshot {
    pub fn frontend(&self, id: ListenerId) -> Option<&Arc<Frontend>> {
        let found = self.frontends.binary_search_by_key(&id, |f| f.state.id);
        found.ok().map(|index| &self.frontends[index])
    }

    pub fn pool(&self, name: &str) -> Option<&Arc<Pool>> {
        let found = self.pools.binary_search_by_key(&name, |p| &p.state.name);
        found.ok().map(|index| &self.pools[index])
    }
}
