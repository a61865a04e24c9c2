//! A listener's rules and live state: whom it admits, and to which pool it sends them.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use ipnet::IpNet;

use super::clients::{ClientKey, Clients};
use super::counters::{Counters, Refusal, Throttles};
use super::gate::Gate;
use super::moment::Moment;
use super::routes::Routing;
use super::state::{Name, PoolId};
use crate::config::{self, StartTls, Timeout};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ListenerId(pub u64);

/// Lasts as long as one of the listener's addresses is in the file, or a connection from it is open.
pub struct ListenerState {
    pub id: ListenerId,
    /// As bound. It changes when a reload adds to its list or range, or takes from it.
    pub address: Name,
    pub gate: Gate,
    /// Shared by all listeners; it keeps the process within its file limit.
    pub process: Arc<Gate>,
    pub accepted: AtomicU64,
    pub refused: Counters<Refusal>,
    pub refusal_reports: Throttles<Refusal>,
    /// For each worker, when its longest wait for a hello began, or [`Moment::NEVER`].
    pub oldest_hello: Box<[AtomicU64]>,
    clients: OnceLock<Box<Clients>>,
}

impl ListenerState {
    pub fn new(id: ListenerId, address: &str, process: Arc<Gate>, workers: usize) -> Arc<Self> {
        Arc::new(Self {
            id,
            address: Name::new(address.into()),
            gate: Gate::default(),
            process,
            accepted: AtomicU64::new(0),
            refused: Counters::default(),
            refusal_reports: Throttles::default(),
            oldest_hello: (0..workers).map(|_| Moment::NEVER.0.into()).collect(),
            clients: OnceLock::new(),
        })
    }

    fn clients(&self) -> &Clients {
        self.clients.get_or_init(Box::default)
    }
}

/// One client's place on a listener, given back on drop.
pub struct Admission {
    listener: Arc<ListenerState>,
    /// Set where it counts against `max_connections_per_client`.
    counted_as: Option<ClientKey>,
}

impl Admission {
    /// A place beyond any limit, for a connection that is already open.
    pub fn force(listener: Arc<ListenerState>, counted_as: Option<IpAddr>) -> Self {
        listener.process.enter();
        listener.gate.enter();
        let counted_as = counted_as
            .map(ClientKey::from)
            .filter(|&key| listener.clients().enter(key, NonZeroU32::MAX).is_ok());
        Self {
            listener,
            counted_as,
        }
    }

    /// Counts it against `max_connections_per_client`, whatever the limit, unless it counts already.
    pub fn count_as(&mut self, client: IpAddr) {
        let (clients, client) = (self.listener.clients(), client.into());
        if self.counted_as.is_none() && clients.enter(client, NonZeroU32::MAX).is_ok() {
            self.counted_as = Some(client);
        }
    }

    pub fn listener(&self) -> &Arc<ListenerState> {
        &self.listener
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        if let Some(client) = self.counted_as {
            self.listener.clients().leave(client);
        }
        self.listener.gate.leave();
        self.listener.process.leave();
    }
}

/// Which limit keeps clients in the backlog.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Full {
    Listener,
    Process,
}

#[derive(Clone)]
pub struct Frontend {
    pub state: Arc<ListenerState>,
    pub routing: Arc<Routing>,
    /// Those of earlier files, newest first, while a reload's pools are being warmed.
    pub earlier: Vec<Arc<Routing>>,
    /// Some of its clients must be heard before they are placed. See [`Self::waits_for`].
    pub needs_hello: bool,
    /// Of the pools that a client's address alone can give it, those that need its first bytes.
    pub reading_pools: Vec<PoolId>,
    /// One of its pools has `forward_tlvs`.
    pub keeps_tlvs: bool,
    /// Its clients speak PostgreSQL's protocol, so one may bring a cancel request.
    pub is_postgres: bool,
    pub hello_timeout: Timeout,
    pub starttls: Option<StartTls>,
    pub max_connections_per_client: Option<NonZeroU32>,
    max_rate_per_client: Option<NonZeroU32>,
    max_connections: usize,
    proxies: Networks,
    allow: Option<Networks>,
    deny: Networks,
}

impl Frontend {
    pub fn new(config: &config::Listener, routing: Routing, state: Arc<ListenerState>) -> Self {
        Self {
            state,
            routing: Arc::new(routing),
            earlier: Vec::new(),
            needs_hello: false,
            reading_pools: Vec::new(),
            keeps_tlvs: false,
            is_postgres: config.starttls == Some(StartTls::Postgres),
            hello_timeout: config.hello_timeout,
            starttls: config.starttls,
            max_connections_per_client: config.max_connections_per_client,
            max_rate_per_client: config.max_rate_per_client,
            max_connections: config
                .max_connections
                .map_or(usize::MAX, |max| max.get() as usize),
            proxies: Networks::new(&config.accept_proxy_from),
            allow: config.allow.as_ref().map(Networks::new),
            deny: Networks::new(&config.deny),
        }
    }

    /// Takes a place for a client that is still to be accepted.
    pub fn reserve(&self, process_limit: usize) -> Result<Admission, Full> {
        if !self.state.gate.try_enter(self.max_connections) {
            return Err(Full::Listener);
        }
        if !self.state.process.try_enter(process_limit) {
            self.state.gate.back_out();
            return Err(Full::Process);
        }
        Ok(Admission {
            listener: self.state.clone(),
            counted_as: None,
        })
    }

    /// Its own routes, and then those of earlier files.
    pub fn routings(&self) -> impl Iterator<Item = &Routing> {
        let all = [&self.routing].into_iter().chain(&self.earlier);
        all.map(|routing| &**routing)
    }

    /// Whether to wait for this client's first bytes.
    pub fn waits_for(&self, client: IpAddr) -> bool {
        let reads = |pool| self.reading_pools.binary_search(&pool).is_ok();
        let waits = |routing: &Routing| !routing.has_networks() || routing.waits_for(client, reads);
        (self.needs_hello || self.is_postgres)
            && (self.starttls.is_some() || self.routings().any(waits))
    }

    /// Whether `peer` must open with a PROXY header.
    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.proxies.contains(peer)
    }

    /// Applies the guards that depend on who the client is.
    pub fn admit(&self, place: &mut Admission, client: IpAddr, now: Moment) -> Result<(), Refusal> {
        let allowed = self
            .allow
            .as_ref()
            .is_none_or(|allow| allow.contains(client));
        if !allowed || self.deny.contains(client) {
            return Err(Refusal::Denied);
        }
        if let Some(limit) = self.max_rate_per_client {
            self.state.clients().arrive(client.into(), limit, now)?;
        }
        if let Some(limit) = self.max_connections_per_client {
            self.state.clients().enter(client.into(), limit)?;
            place.counted_as = Some(client.into());
        }
        Ok(())
    }
}

/// Sorted and disjoint, so that a long list is searched by halves.
#[derive(Clone)]
struct Networks(Arc<[IpNet]>);

impl Networks {
    fn new(list: &Vec<IpNet>) -> Self {
        let mut networks = IpNet::aggregate(list);
        networks.sort_unstable_by_key(IpNet::network);
        Self(networks.into())
    }

    fn contains(&self, ip: IpAddr) -> bool {
        let after = self.0.partition_point(|network| network.network() <= ip);
        self.0[..after]
            .last()
            .is_some_and(|network| network.contains(&ip))
    }
}
