//! Places for the connections that another process hands over.

use std::sync::Arc;

use super::controller::Controller;
use crate::config::Endpoint;
use crate::pool::{Detour, Lease, ListenerState, PoolState};

impl Controller {
    /// The counts for a connection that another process accepted on this address.
    pub fn adopt_listener(&mut self, address: String) -> Arc<ListenerState> {
        self.registry.listener(address)
    }

    pub fn adopt_pool(&mut self, name: &str) -> Arc<PoolState> {
        let found = self.registry.find_pool(name);
        found.unwrap_or_else(|| self.registry.new_pool(name))
    }

    /// A place for a connection that another process opened, whether or not the file still has
    /// its upstream. `passed_over` names its key's owner, if that failed it.
    pub fn adopt_lease(
        &mut self,
        pool: &Arc<PoolState>,
        upstream: &Arc<str>,
        endpoint: Endpoint,
        (displaced, passed_over): (bool, Option<&Arc<str>>),
    ) -> Lease {
        let found = self.registry.find_upstream(pool.id, upstream);
        let upstream = found.unwrap_or_else(|| self.registry.new_upstream(pool, upstream));
        let member = self
            .snapshot
            .pool(pool.id)
            .and_then(|p| p.member(upstream.id));
        let mut addresses = member.into_iter().flat_map(|member| &member.addresses);
        let address = match addresses.find(|address| *address.endpoint() == endpoint) {
            Some(address) => address.state.clone(),
            None => self.registry.new_address(pool.id, endpoint),
        };
        let owner = passed_over.and_then(|name| self.registry.find_upstream(pool.id, name));
        let detour = match displaced {
            true => Some(Detour::Load),
            false => owner.map(|owner| Detour::Failure(owner.id)),
        };
        Lease::force(upstream, address, detour)
    }
}
