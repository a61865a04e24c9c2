//! The listeners' rules, with the routes of earlier files for as long as a reload needs them.

use std::sync::Arc;

use super::event::Load;
use super::pools::Pools;
use super::registry::Registry;
use crate::config::{Balance, Check, Engine};
use crate::pool::{Frontend, LoadId, PoolId, Routing};

/// Reloads that each overtake the last would otherwise pile up routes without end.
const MOST_EARLIER_ROUTINGS: usize = 8;

#[derive(Default)]
pub struct Listeners {
    /// Sorted by id.
    pub frontends: Vec<Arc<Frontend>>,
}

impl Listeners {
    /// Returns whether a listener has a per-client limit that it did not have.
    pub fn load(
        &mut self,
        load: &Load,
        id: LoadId,
        pools: &[PoolId],
        registry: &mut Registry,
    ) -> bool {
        let (old, mut new_limit) = (std::mem::take(&mut self.frontends), false);
        for (config, address) in load.config.listeners.iter().zip(&load.listeners) {
            let state = registry.listener(address.clone());
            let found = old.binary_search_by_key(&state.id, |frontend| frontend.state.id);
            let old = found.ok().map(|index| &old[index]);
            new_limit |= config.max_connections_per_client.is_some()
                && old.is_none_or(|old| old.max_connections_per_client.is_none());
            let mut frontend = Frontend::new(config, Routing::new(config, pools, id), state);
            let mut own_pools = config
                .routes
                .iter()
                .map(|route| route.pool)
                .chain(config.pool);
            frontend.is_postgres |= own_pools.any(|index| {
                let check = &load.config.pools[index].health.check;
                matches!(check, Some(Check::Database(Engine::Postgres, _)))
            });
            if let Some(old) = old {
                frontend.earlier = [&old.routing]
                    .into_iter()
                    .chain(&old.earlier)
                    .cloned()
                    .collect();
                if frontend.earlier.len() > MOST_EARLIER_ROUTINGS {
                    // The oldest is the one that is known to serve.
                    frontend.earlier.remove(MOST_EARLIER_ROUTINGS - 1);
                }
            }
            self.frontends.push(Arc::new(frontend));
        }
        self.frontends
            .sort_unstable_by_key(|frontend| frontend.state.id);
        new_limit
    }

    /// Follows the pools, which may have been warmed since.
    pub fn update(&mut self, pools: &Pools) {
        let built = |id: Option<PoolId>| pools.get(id?)?.built.as_ref();
        for frontend in &mut self.frontends {
            let routing = &frontend.routing;
            let is_warm = built(routing.default_pool)
                .is_some_and(|pool| pool.loads.contains(&routing.load) && !pool.warming);
            let earlier = match !pools.is_warming() || (is_warm && routing.route_count == 0) {
                true => &[],
                false => &frontend.earlier[..],
            };
            let hashes_names = |routing: &Arc<Routing>| {
                let pool = routing.default_pool.and_then(|id| pools.get(id));
                let mut versions = pool.into_iter().flat_map(|pool| pool.versions());
                versions.any(|version| version.settings.config.policy.balance == Balance::Sni)
            };
            let needs_hello = frontend.starttls.is_some()
                || earlier
                    .iter()
                    .chain([routing])
                    .any(|routing| routing.route_count > 0 || hashes_names(routing));
            if (needs_hello, earlier.len()) != (frontend.needs_hello, frontend.earlier.len()) {
                let earlier = earlier.to_vec();
                let frontend = Arc::make_mut(frontend);
                (frontend.earlier, frontend.needs_hello) = (earlier, needs_hello);
            }
        }
    }
}
