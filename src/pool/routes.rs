//! From a client's address and first bytes to a pool, in time that does not depend on the routes.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;

use super::moment::LoadId;
use super::state::PoolId;
use crate::config::{self, NamePattern, Protocol};
use crate::ring::Key;

/// What routes can match a client by.
#[derive(Clone, Copy)]
pub struct RouteKey<'a> {
    pub client: IpAddr,
    pub name: Option<&'a Key>,
    /// In the client's order.
    pub alpn: &'a [Vec<u8>],
    pub protocol: Option<Protocol>,
}

/// What a route does with its clients. `None` rejects them.
type Target = Option<PoolId>;

/// Where one file sends one listener's clients.
pub struct Routing {
    pub load: LoadId,
    pub default_pool: Option<PoolId>,
    pub route_count: usize,
    /// Whether any route depends on what the client sends.
    pub reads_bytes: bool,
    /// Those that a route's `protocol` names.
    pub protocols: Vec<Protocol>,
    /// The pools that a client can be given by its address alone.
    pub pools_by_address: BTreeSet<PoolId>,
    /// The routes with a `from`.
    networks: HashMap<IpNet, Group>,
    /// The lengths of their prefixes.
    prefixes: BTreeSet<u8>,
    anywhere: Group,
}

/// The routes that share a `from`, or have none.
#[derive(Default)]
struct Group {
    by_bytes: Option<Box<ByBytes>>,
    /// That of the route with nothing but the `from`.
    rest: Option<Target>,
}

#[derive(Default)]
struct ByBytes {
    exact: HashMap<String, ByAlpn>,
    below: HashMap<String, ByAlpn>,
    any_name: ByAlpn,
    protocols: Vec<(Protocol, Target)>,
}

/// The routes that share a name.
#[derive(Default)]
struct ByAlpn {
    named: HashMap<Vec<u8>, Target>,
    other: Option<Target>,
}

impl Routing {
    /// `pools` has the id of each pool of the file, in its order.
    pub fn new(listener: &config::Listener, pools: &[PoolId], load: LoadId) -> Self {
        let default_pool = listener.pool.map(|index| pools[index]);
        let mut routing = Self {
            load,
            default_pool,
            route_count: listener.routes.len(),
            reads_bytes: false,
            protocols: Vec::new(),
            pools_by_address: default_pool.into_iter().collect(),
            networks: HashMap::default(),
            prefixes: BTreeSet::new(),
            anywhere: Group::default(),
        };
        for route in &listener.routes {
            routing.add(route, route.pool.map(|index| pools[index]));
        }
        routing
    }

    fn add(&mut self, route: &config::Route, pool: Target) {
        self.prefixes
            .extend(route.from.map(|from| from.prefix_len()));
        let group = match route.from {
            Some(network) => self.networks.entry(network).or_default(),
            None => &mut self.anywhere,
        };
        if route.protocol.is_none() && !route.reads_hello() {
            group.rest = Some(pool);
            self.pools_by_address.extend(pool);
            return;
        }
        self.reads_bytes = true;
        let routes = group.by_bytes.get_or_insert_default();
        if let Some(protocol) = route.protocol {
            routes.protocols.push((protocol, pool));
            if !self.protocols.contains(&protocol) {
                self.protocols.push(protocol);
            }
            return;
        }
        let entry = match &route.name {
            NamePattern::Exact(name) => routes.exact.entry(name.clone()).or_default(),
            NamePattern::Below(name) => routes.below.entry(name.clone()).or_default(),
            NamePattern::Any => &mut routes.any_name,
        };
        match &route.alpn {
            Some(alpn) => _ = entry.named.insert(alpn.clone().into(), pool),
            None => entry.other = Some(pool),
        }
    }

    pub fn any_pool(&self) -> Option<PoolId> {
        let groups = [&self.anywhere].into_iter().chain(self.networks.values());
        let mut routed = groups.filter_map(|group| group.by_bytes.as_ref()?.any_pool());
        let by_address = self.pools_by_address.first().copied();
        self.default_pool.or(by_address).or_else(|| routed.next())
    }

    pub fn pool(&self, key: RouteKey) -> Option<PoolId> {
        if self.route_count == 0 {
            return self.default_pool;
        }
        let routed = self.groups_of(key.client).find_map(|group| {
            let by_bytes = group.by_bytes.as_ref().and_then(|routes| routes.pool(key));
            by_bytes.or(group.rest)
        });
        routed.unwrap_or(self.default_pool)
    }

    pub fn has_networks(&self) -> bool {
        !self.networks.is_empty()
    }

    /// Whether this client must be heard before it is placed: to choose its pool, or because
    /// `pool_reads` says so of the pool that its address gives it.
    pub fn waits_for(&self, client: IpAddr, pool_reads: impl Fn(PoolId) -> bool) -> bool {
        let mut groups = self.groups_of(client);
        match groups.find(|group| group.by_bytes.is_some() || group.rest.is_some()) {
            Some(group) => group.by_bytes.is_some() || group.rest.flatten().is_some_and(pool_reads),
            None => self.default_pool.is_some_and(pool_reads),
        }
    }

    /// The best first.
    fn groups_of(&self, client: IpAddr) -> impl Iterator<Item = &Group> {
        let networks = self.prefixes.iter().rev().filter_map(move |&length| {
            self.networks.get(&IpNet::new(client, length).ok()?.trunc())
        });
        networks.chain([&self.anywhere])
    }
}

impl ByBytes {
    /// Among routes for the same name, the client's order of ALPN protocols decides.
    fn pool(&self, key: RouteKey) -> Option<Target> {
        let name = key.name.map(Key::as_str).unwrap_or_default();
        let dots = name.match_indices('.').filter(|&(at, _)| at > 0);
        let wildcards = dots.filter_map(|(at, _)| self.below.get(&name[at + 1..]));
        let exact = self.exact.get(name).into_iter();
        let mut best_first = exact.chain(wildcards).chain([&self.any_name]);
        let by_hello = best_first.find_map(|entry| {
            let named = key.alpn.iter().find_map(|alpn| entry.named.get(alpn));
            named.copied().or(entry.other)
        });
        let mut protocols = self.protocols.iter();
        by_hello.or_else(|| Some(protocols.find(|(own, _)| Some(*own) == key.protocol)?.1))
    }

    fn any_pool(&self) -> Option<PoolId> {
        let entries = self.exact.values().chain(self.below.values());
        let by_hello = entries
            .chain([&self.any_name])
            .flat_map(|entry| entry.other.iter().chain(entry.named.values()));
        let by_protocol = self.protocols.iter().map(|(_, pool)| pool);
        by_hello.chain(by_protocol).find_map(|pool| *pool)
    }
}
