//! From a server name and ALPN list to a pool, in time that does not depend on the routes.

use std::collections::HashMap;

use super::moment::LoadId;
use super::state::PoolId;
use crate::config::{self, NamePattern};
use crate::ring::Key;

/// Where one file sends one listener's clients.
pub struct Routing {
    pub load: LoadId,
    pub default_pool: Option<PoolId>,
    pub route_count: usize,
    exact: HashMap<String, ByProtocol>,
    below: HashMap<String, ByProtocol>,
    any: ByProtocol,
}

/// The routes that share a name.
#[derive(Default)]
struct ByProtocol {
    named: HashMap<Vec<u8>, PoolId>,
    other: Option<PoolId>,
}

impl Routing {
    /// `pools` has the id of each pool of the file, in its order.
    pub fn new(listener: &config::Listener, pools: &[PoolId], load: LoadId) -> Self {
        let mut routes = Self {
            load,
            default_pool: listener.pool.map(|index| pools[index]),
            route_count: listener.routes.len(),
            exact: HashMap::new(),
            below: HashMap::new(),
            any: ByProtocol::default(),
        };
        for route in &listener.routes {
            let pool = pools[route.pool];
            let entry = match &route.name {
                NamePattern::Exact(name) => routes.exact.entry(name.clone()).or_default(),
                NamePattern::Below(name) => routes.below.entry(name.clone()).or_default(),
                NamePattern::Any => &mut routes.any,
            };
            match &route.alpn {
                Some(protocol) => _ = entry.named.insert(protocol.clone().into(), pool),
                None => entry.other = Some(pool),
            }
        }
        routes
    }

    pub fn any_pool(&self) -> Option<PoolId> {
        let mut entries = self
            .exact
            .values()
            .chain(self.below.values())
            .chain([&self.any]);
        let routed = entries.find_map(|entry| entry.other.or(entry.named.values().next().copied()));
        self.default_pool.or(routed)
    }

    /// Among routes for the same name, the client's order of `protocols` decides.
    pub fn pool(&self, name: Option<&Key>, protocols: &[Vec<u8>]) -> Option<PoolId> {
        if self.route_count == 0 {
            return self.default_pool;
        }
        let name = name.map(Key::as_str).unwrap_or_default();
        let dots = name.match_indices('.').filter(|&(at, _)| at > 0);
        let wildcards = dots.filter_map(|(at, _)| self.below.get(&name[at + 1..]));
        let mut best_first = self
            .exact
            .get(name)
            .into_iter()
            .chain(wildcards)
            .chain([&self.any]);
        let routed = best_first.find_map(|entry| {
            let named = protocols.iter().find_map(|p| entry.named.get(p));
            named.copied().or(entry.other)
        });
        routed.or(self.default_pool)
    }
}
