//! From a server name and ALPN list to a pool, in time that does not depend on the routes.

use std::collections::HashMap;

use crate::config::{NamePattern, Route};

#[derive(Default)]
pub struct Routes {
    exact: HashMap<String, ByProtocol>,
    below: HashMap<String, ByProtocol>,
    any: ByProtocol,
}

/// The routes that share a name.
#[derive(Default)]
struct ByProtocol {
    named: HashMap<Vec<u8>, usize>,
    other: Option<usize>,
}

impl Routes {
    pub fn new(list: &[Route]) -> Self {
        let mut routes = Self::default();
        for route in list {
            let entry = match &route.name {
                NamePattern::Exact(name) => routes.exact.entry(name.clone()).or_default(),
                NamePattern::Below(name) => routes.below.entry(name.clone()).or_default(),
                NamePattern::Any => &mut routes.any,
            };
            match &route.alpn {
                Some(protocol) => _ = entry.named.insert(protocol.clone().into(), route.pool),
                None => entry.other = Some(route.pool),
            }
        }
        routes
    }

    /// Among routes for the same name, the client's order of `protocols` decides.
    pub fn pool(&self, name: Option<&str>, protocols: &[Vec<u8>]) -> Option<usize> {
        let name = name.unwrap_or_default();
        let dots = name.match_indices('.').filter(|&(at, _)| at > 0);
        let wildcards = dots.filter_map(|(at, _)| self.below.get(&name[at + 1..]));
        let mut best_first = self
            .exact
            .get(name)
            .into_iter()
            .chain(wildcards)
            .chain([&self.any]);
        best_first.find_map(|entry| {
            let named = protocols.iter().find_map(|p| entry.named.get(p));
            named.copied().or(entry.other)
        })
    }
}
