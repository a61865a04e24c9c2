//! Finds the counts of a listener, pool or upstream by its name.
//!
//! One that leaves the file keeps its counts for as long as a connection holds them, so that they
//! are still true if it comes back.

use std::hash::Hash;
use std::sync::{Arc, Weak};

use foldhash::{HashMap, HashSet};

use crate::config::{Endpoint, split_ports};
use crate::pool::{
    AddressId, AddressState, Gate, ListenerId, ListenerState, PoolId, PoolState, UpstreamId,
    UpstreamState,
};

pub struct Registry {
    /// By name, and by each single address.
    listeners: Index<String, ListenerState>,
    pools: Index<Arc<str>, PoolState>,
    upstreams: Index<(PoolId, Arc<str>), UpstreamState>,
    endpoints: Index<(PoolId, Endpoint), Gate>,
    /// Counts every accepted connection.
    pub process: Arc<Gate>,
    workers: usize,
    issued: u64,
}

struct Index<K, T>(HashMap<K, Weak<T>>);

impl<K: Hash + Eq, T> Index<K, T> {
    fn get(&self, key: &K) -> Option<Arc<T>> {
        self.0.get(key)?.upgrade()
    }

    fn insert(&mut self, key: K, state: &Arc<T>) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, state| state.strong_count() > 0);
        }
        self.0.insert(key, Arc::downgrade(state));
    }
}

impl Registry {
    pub fn new(process: Arc<Gate>, workers: usize) -> Self {
        Self {
            listeners: Index(HashMap::default()),
            pools: Index(HashMap::default()),
            upstreams: Index(HashMap::default()),
            endpoints: Index(HashMap::default()),
            process,
            workers,
            issued: 0,
        }
    }

    fn next_id(&mut self) -> u64 {
        self.issued += 1;
        self.issued
    }

    /// The counts for each listener of a file. One whose addresses have changed goes on with those
    /// of the listener that had any of them, unless that one is split: its waiting clients would
    /// get the routes of a port that they did not come to.
    pub fn listeners(&mut self, names: &[String]) -> Vec<Arc<ListenerState>> {
        let same = |name: &String| {
            let found = self.listeners.get(name);
            found.filter(|state| *state.address.get() == **name)
        };
        let unchanged: Vec<_> = names.iter().map(same).collect();
        let mut taken: HashSet<_> = unchanged.iter().flatten().map(|state| state.id).collect();
        let mut heirs = HashMap::default();
        for name in names {
            for former in split_ports(name).filter_map(|one| self.listeners.get(&one)) {
                if heirs
                    .insert(former.id, name)
                    .is_some_and(|other| other != name)
                {
                    taken.insert(former.id);
                }
            }
        }
        let mut states = Vec::new();
        for (name, unchanged) in names.iter().zip(unchanged) {
            let state = unchanged.or_else(|| {
                let mut former = split_ports(name).filter_map(|one| self.listeners.get(&one));
                former.find(|state| taken.insert(state.id))
            });
            states.push(state.unwrap_or_else(|| self.new_listener(name)));
        }
        for (name, state) in names.iter().zip(&states) {
            state.address.set(name.as_str().into());
            for key in split_ports(name).chain([name.clone()]) {
                self.listeners.insert(key, state);
            }
        }
        states
    }

    /// The counts for a connection that came in on the listener of this name, in another process.
    pub fn listener(&mut self, name: String) -> Arc<ListenerState> {
        self.listeners.get(&name).unwrap_or_else(|| {
            let heirs =
                Vec::from_iter(split_ports(&name).filter_map(|one| self.listeners.get(&one)));
            let is_only =
                |heir: &&Arc<ListenerState>| heirs.iter().all(|other| other.id == heir.id);
            let successor = heirs.first().filter(is_only).cloned();
            let state = successor.unwrap_or_else(|| self.new_listener(&name));
            self.listeners.insert(name, &state);
            state
        })
    }

    fn new_listener(&mut self, name: &str) -> Arc<ListenerState> {
        let id = ListenerId(self.next_id());
        ListenerState::new(id, name, self.process.clone(), self.workers)
    }

    /// The pool that has this name, or had it before a rename.
    pub fn find_pool(&self, name: &str) -> Option<Arc<PoolState>> {
        self.pools.get(&name.into())
    }

    /// The pool that had this name last, if it still has connections.
    pub fn busy_pool(&self, name: &str) -> Option<Arc<PoolState>> {
        let is_busy = |state: &Arc<PoolState>| state.gate.open() + state.gate.waiting() > 0;
        let found = self.find_pool(name).filter(is_busy);
        found.filter(|state| &*state.name.get() == name)
    }

    pub fn new_pool(&mut self, name: &str) -> Arc<PoolState> {
        let state = PoolState::new(PoolId(self.next_id()), name.into());
        self.note_pool(name, &state);
        state
    }

    pub fn note_pool(&mut self, name: &str, state: &Arc<PoolState>) {
        self.pools.insert(name.into(), state);
    }

    /// The upstream that has this name, or had it before a rename.
    pub fn find_upstream(&self, pool: PoolId, name: &Arc<str>) -> Option<Arc<UpstreamState>> {
        self.upstreams.get(&(pool, name.clone()))
    }

    /// The upstream that had this name last, if it still has connections.
    pub fn busy_upstream(&self, pool: PoolId, name: &Arc<str>) -> Option<Arc<UpstreamState>> {
        let found = self.find_upstream(pool, name);
        found.filter(|state| state.gate.open() > 0 && state.name.get() == *name)
    }

    pub fn new_upstream(&mut self, pool: &Arc<PoolState>, name: &Arc<str>) -> Arc<UpstreamState> {
        let id = UpstreamId(self.next_id() as u32);
        let state = UpstreamState::new(id, name.clone(), pool.clone());
        self.note_upstream(name, &state);
        state
    }

    pub fn note_upstream(&mut self, name: &Arc<str>, state: &Arc<UpstreamState>) {
        self.upstreams.insert((state.pool.id, name.clone()), state);
    }

    pub fn new_address(&mut self, pool: PoolId, endpoint: Endpoint) -> Arc<AddressState> {
        let key = (pool, endpoint.clone());
        let gate = self.endpoints.get(&key).unwrap_or_default();
        self.endpoints.insert(key, &gate);
        AddressState::new(AddressId(self.next_id()), endpoint, gate)
    }

    pub fn connections_to(&self, pool: PoolId, endpoint: &Endpoint) -> usize {
        let gate = self.endpoints.get(&(pool, endpoint.clone()));
        gate.map_or(0, |gate| gate.open())
    }
}
