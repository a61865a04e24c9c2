//! All that the data path needs to serve a client.

use std::sync::Arc;

use super::frontend::{Frontend, ListenerId};
use super::moment::Version;
use super::placement::Pool;
use super::routes::RouteKey;
use super::state::PoolId;
use crate::config::Timeout;

#[derive(Default)]
pub struct Snapshot {
    /// The latest snapshot in which a client may have been routed differently.
    pub rerouted: Version,
    /// Sorted by id.
    pub frontends: Vec<Arc<Frontend>>,
    /// Sorted by id.
    pub pools: Vec<Arc<Pool>>,
    pub keepalive: Timeout,
    pub log_connections: bool,
}

/// The pool for a client.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    Now(&'a Arc<Pool>),
    /// It still has the members of an earlier file, which never gave them this client.
    Later(&'a Arc<Pool>),
}

impl Snapshot {
    pub fn frontend(&self, id: ListenerId) -> Option<&Arc<Frontend>> {
        let found = self.frontends.binary_search_by_key(&id, |f| f.state.id);
        found.ok().map(|index| &self.frontends[index])
    }

    pub fn pool(&self, id: PoolId) -> Option<&Arc<Pool>> {
        let found = self.pools.binary_search_by_key(&id, |pool| pool.state.id);
        found.ok().map(|index| &self.pools[index])
    }

    pub fn pools_by_name(&self) -> Vec<&Arc<Pool>> {
        let mut pools: Vec<_> = self.pools.iter().collect();
        pools.sort_by_key(|pool| &pool.name);
        pools
    }

    /// While the pool that the file names is being warmed, a client goes where an earlier file
    /// sent it. It is never served by the routes of one file and the members of another.
    pub fn route(&self, frontend: &Frontend, key: RouteKey) -> Option<Route<'_>> {
        let wanted = self.pool(frontend.routing.pool(key)?)?;
        let is_current = wanted.loads.contains(&frontend.routing.load);
        if is_current && (frontend.earlier.is_empty() || wanted.is_warm()) {
            return Some(Route::Now(wanted));
        }
        let earlier = frontend.earlier.iter().map_while(|routing| {
            let pool = self.pool(routing.pool(key)?)?;
            Some((pool, pool.loads.contains(&routing.load) && !pool.warming))
        });
        let in_effect = earlier.filter(|(_, in_effect)| *in_effect).map(|(p, _)| p);
        Some(match in_effect.take(1).find(|pool| pool.has_primary()) {
            Some(pool) => Route::Now(pool),
            None if is_current => Route::Now(wanted),
            None => Route::Later(wanted),
        })
    }
}
