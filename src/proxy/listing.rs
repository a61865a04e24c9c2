//! Lists or closes the connections that match a filter, on every worker.
//!
//! No index is kept, since that would cost every connection. Each worker scans its clients in
//! set-up and its table, and lets traffic run in between.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc;

use super::client::Client;
use super::command::{Command, Found, Listing};
use super::connection::ConnectionInfo;
use super::filter::Filter;
use super::listed::{Listed, Stage};
use super::pending::Entry;
use super::shared::Shared;
use super::worker::Worker;
use crate::config::Endpoint;
use crate::net::clock;
use crate::net::poller::next_turn;
use crate::pool::{Close, Moment, Pool, Snapshot};
use crate::ring::Key;

/// Rows go in batches, so that no worker stops to grow a long list.
const BATCH: usize = 256;
/// Closing takes system calls, so traffic runs more often than during a scan.
const CLOSES_AT_ONCE: usize = 16;

pub struct Matches {
    /// By id.
    pub connections: Vec<Listed>,
    /// `false` if connections were leaving for another process, or this one is stopping.
    pub complete: bool,
}

/// With `close`, it also resets what it finds.
pub async fn find_connections(shared: &Shared, mut filter: Filter, close: bool) -> Matches {
    filter.ids.sort_unstable();
    let (answers, mut answered) = mpsc::unbounded_channel();
    let listing = Listing {
        filter: Arc::new(filter),
        last_id: shared.last_id.load(Relaxed),
        close,
        answers,
    };
    for worker in 0..shared.workers() {
        shared.send(worker, Command::List(listing.clone()));
    }
    drop(listing);
    let (mut batches, mut finished) = (Vec::new(), 0);
    while let Some(found) = answered.recv().await {
        match found {
            Found::Connections(batch) => batches.push(batch),
            Found::All => finished += 1,
        }
    }
    let merge = move || {
        let mut connections = Vec::from_iter(batches.into_iter().flatten());
        connections.sort_by_cached_key(|listed| listed.id);
        connections.dedup_by_key(|listed| listed.id);
        connections
    };
    let merged = tokio::task::spawn_blocking(merge).await;
    Matches {
        complete: merged.is_ok() && finished == shared.workers(),
        connections: merged.unwrap_or_default(),
    }
}

/// One worker's part of [`find_connections`].
pub(super) async fn run(worker: Rc<Worker>, listing: Listing) {
    let was_handing_over = worker.is_handing_over();
    let mut scan = Scan::new(&listing, worker.shared.snapshot.load_full());
    worker.pending.scan(|entry| scan.pending(entry)).await;
    let mut to_close = Vec::new();
    let visit = |key| {
        let matches = worker.table.get(key).is_some_and(|c| scan.relay(&c.info));
        to_close.extend((matches && listing.close).then_some(key));
    };
    worker.table.scan(visit).await;
    for keys in to_close.chunks(CLOSES_AT_ONCE) {
        for &key in keys {
            worker.close(key, Close::Operator);
        }
        next_turn().await;
    }
    // Again, for those that have left the table meanwhile to look for another upstream.
    worker.pending.scan(|entry| scan.pending(entry)).await;
    scan.flush();
    if !was_handing_over && !worker.is_handing_over() {
        let _ = listing.answers.send(Found::All);
    }
}

struct Scan<'a> {
    listing: &'a Listing,
    snapshot: Arc<Snapshot>,
    now: Moment,
    /// The filter's `upstream`, if it is an address and no upstream's name.
    dialled: Option<Endpoint>,
    batch: Vec<Listed>,
}

impl<'a> Scan<'a> {
    fn new(listing: &'a Listing, snapshot: Arc<Snapshot>) -> Self {
        let dialled = listing.filter.upstream.as_deref().and_then(|text| {
            let address: SocketAddr = text.parse().ok()?;
            let mut members = snapshot.pools.iter().flat_map(|pool| &pool.members);
            (!members.any(|member| &*member.name == text)).then_some(Endpoint::Tcp(address))
        });
        Self {
            listing,
            snapshot,
            now: clock::now(),
            dialled,
            batch: Vec::new(),
        }
    }

    /// Returns whether it matches.
    fn relay(&mut self, info: &ConnectionInfo) -> bool {
        if !self.may_match(&info.client, info.last_active) {
            return false;
        }
        let upstream = info.lease.upstream();
        let pool = self.snapshot.pool(upstream.pool.id);
        let listed = Listed {
            pool: Some(upstream.pool.name.get()),
            upstream: Some(upstream.name.get()),
            last_active: info.last_active,
            bytes: info.bytes,
            ..Listed::new(&info.client, pool, Stage::Relaying)
        };
        let matches = self.has_pool_and_key(&listed, pool)
            && self.has_upstream(listed.upstream.as_deref(), [&info.lease.address().endpoint]);
        if matches {
            self.add(listed);
        }
        matches
    }

    fn pending(&mut self, entry: &mut Entry) {
        if entry.is_closed() || !self.may_match(&entry.client, entry.client.arrived) {
            return;
        }
        let place = entry.place;
        let pool = place.pool.and_then(|id| self.snapshot.pool(id));
        let [next, former] = [place.upstream, place.leaving].map(|id| pool?.member(id?));
        let listed = Listed {
            upstream: next.or(former).map(|member| member.name.clone()),
            ..Listed::new(&entry.client, pool, place.stage())
        };
        let has_upstream = [next, former].into_iter().any(|member| {
            let endpoints = member.into_iter().flat_map(|member| member.endpoints());
            self.has_upstream(member.map(|member| &*member.name), endpoints)
        });
        if has_upstream && self.has_pool_and_key(&listed, pool) {
            self.add(listed);
            if self.listing.close {
                entry.close();
            }
        }
    }

    /// A client that connected after the command is left out. It may be one that was just closed.
    fn may_match(&self, client: &Client, last_active: Moment) -> bool {
        let filter = &self.listing.filter;
        client.id <= self.listing.last_id
            && (filter.ids.is_empty() || filter.ids.binary_search(&client.id).is_ok())
            && filter.client.is_none_or(|c| c.contains(client.address))
            && filter.has_listener(&client.admission.listener().address.get())
            && (filter.idle).is_none_or(|idle| self.now.since(last_active) >= idle)
    }

    fn has_pool_and_key(&self, listed: &Listed, pool: Option<&Arc<Pool>>) -> bool {
        let filter = &self.listing.filter;
        let has_key = |text: &str| {
            let prefix = pool.map(|pool| pool.policy.client_prefix);
            prefix.is_some_and(|p| listed.key == Some(Key::parse(text, p.v4, p.v6)))
        };
        (filter.pool.is_none() || filter.pool.as_deref() == listed.pool.as_deref())
            && filter.key.as_deref().is_none_or(has_key)
    }

    fn has_upstream<'e>(
        &self,
        name: Option<&str>,
        endpoints: impl IntoIterator<Item = &'e Endpoint>,
    ) -> bool {
        let wanted = self.listing.filter.upstream.as_deref();
        let is_dialled = |dialled| endpoints.into_iter().any(|endpoint| endpoint == dialled);
        wanted.is_none() || wanted == name || self.dialled.as_ref().is_some_and(is_dialled)
    }

    fn add(&mut self, listed: Listed) {
        self.batch.push(listed);
        if self.batch.len() == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let batch = std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH));
        let _ = self.listing.answers.send(Found::Connections(batch));
    }
}
