//! The snapshot that the data path reads, and the choice of an upstream.
//!
//! Nothing here does I/O or reads a clock. A [`Snapshot`] is immutable. What changes with each
//! connection is in the `*State` types, which outlive snapshots.

mod clients;
mod counters;
mod frontend;
mod gate;
mod health;
mod member;
mod moment;
mod pick;
mod placement;
mod review;
mod rotation;
mod routes;
mod shares;
mod snapshot;
mod state;

pub use counters::{Close, Refusal, Shortage, Throttles, UpstreamCount, Word};
pub use frontend::{Admission, Frontend, Full, ListenerId, ListenerState};
pub use gate::Gate;
pub use health::{ClientFailure, ConnectFailure, EarlyEnd, EarlyFailure, Health};
pub use member::{Address, Member, Ramp, Tier};
pub use moment::{LoadId, Moment, Version};
pub use pick::Pick;
pub use placement::{Discovery, InUse, Pool, PoolSpec, Server, Takers};
pub use review::Review;
pub use routes::{RouteKey, Routing};
pub use shares::TAKERS_NAMED;
pub use snapshot::{Route, Snapshot};
pub use state::{
    AddressId, AddressState, ConnectTimes, Detour, Lease, PoolId, PoolState, UpstreamId,
    UpstreamState,
};
