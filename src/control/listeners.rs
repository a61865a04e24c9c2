//! The listeners' rules, with the routes of earlier files for as long as a reload needs them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::event::Load;
use super::pools::Pools;
use super::registry::Registry;
use crate::config::{self, Balance, Check, Engine};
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
        let states = registry.listeners(&load.listeners);
        for (config, state) in load.config.listeners.iter().zip(states) {
            let found = old.binary_search_by_key(&state.id, |frontend| frontend.state.id);
            let old = found.ok().map(|index| &old[index]);
            new_limit |= config.max_connections_per_client.is_some()
                && old.is_none_or(|old| old.max_connections_per_client.is_none());
            let mut frontend = Frontend::new(config, Routing::new(config, pools, id), state);
            for pool in config.pools().map(|index| &load.config.pools[index]) {
                frontend.is_postgres |= is_postgres(pool);
                frontend.keeps_tlvs |= pool.policy.forward_tlvs;
            }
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
                .is_some_and(|pool| pool.loads.contains(&routing.load) && pool.is_warm());
            let earlier = match !pools.is_warming() || (is_warm && routing.route_count == 0) {
                true => &[],
                false => &frontend.earlier[..],
            };
            let routings = || earlier.iter().chain([routing]);
            let in_any_version = |id: PoolId, holds: fn(&config::Pool) -> bool| {
                let mut versions = pools.get(id).into_iter().flat_map(|pool| pool.versions());
                versions.any(|version| holds(&version.settings.config))
            };
            let by_address = routings().flat_map(|routing| &routing.pools_by_address);
            let mut reading = Vec::from_iter(by_address.copied().collect::<BTreeSet<_>>());
            reading
                .retain(|&id| in_any_version(id, |pool| hashes_names(pool) || is_postgres(pool)));
            let needs_hello = frontend.starttls.is_some()
                || routings().any(|routing| routing.reads_bytes)
                || reading.iter().any(|&id| in_any_version(id, hashes_names));
            if (needs_hello, earlier.len(), &reading)
                != (
                    frontend.needs_hello,
                    frontend.earlier.len(),
                    &frontend.reading_pools,
                )
            {
                let earlier = earlier.to_vec();
                let frontend = Arc::make_mut(frontend);
                (frontend.earlier, frontend.needs_hello) = (earlier, needs_hello);
                frontend.reading_pools = reading;
            }
        }
    }
}

fn hashes_names(pool: &config::Pool) -> bool {
    pool.policy.balance == Balance::Sni
}

fn is_postgres(pool: &config::Pool) -> bool {
    matches!(
        pool.health.check,
        Some(Check::Database(Engine::Postgres, _))
    )
}
