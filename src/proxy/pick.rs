//! The pick step: the next upstream for a client, and the queue when all are full.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::pending::PendingClient;
use super::worker::Worker;
use crate::config::Endpoint;
use crate::net::clock::within;
use crate::net::stream;
use crate::pool::{Lease, Pick, Pool, Refusal, UpstreamState};
use crate::ring::Key;

const MOST_UPSTREAMS_TRIED: usize = 16;
/// How often a client that waits beside the queue looks for room.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

pub enum Picked {
    Target(Target),
    Refused(Refusal),
    /// The process is being replaced, and the new one keeps the queue.
    HandOver,
}

/// The upstream to dial, which already counts the connection.
pub struct Target {
    pub lease: Lease,
    /// The key's owner was too busy.
    pub displaced: bool,
    member: usize,
}

impl Target {
    /// `pool` is the one that it was picked from.
    pub fn endpoints<'a>(&self, pool: &'a Pool) -> &'a [Endpoint] {
        &pool.members[self.member].endpoints
    }
}

/// The upstreams that have failed one client.
#[derive(Default)]
pub struct Tried {
    upstreams: Vec<Arc<UpstreamState>>,
    /// Only these count towards `attempts`, since a refusal costs the client no time.
    pub timeouts: u32,
}

impl Tried {
    pub fn add(&mut self, target: &Target) {
        self.upstreams.push(target.lease.upstream().clone());
    }

    pub fn is_exhausted(&self, pool: &Pool) -> bool {
        self.timeouts >= pool.policy.attempts.get() || self.upstreams.len() >= MOST_UPSTREAMS_TRIED
    }
}

/// The best upstream that the client has not tried. Waits in the pool's queue if it must.
pub async fn next(worker: &Worker, pending: &mut PendingClient, tried: &Tried) -> Picked {
    let pool = &mut pending.request.pool;
    if tried.is_exhausted(pool) {
        return Picked::Refused(Refusal::ConnectFailed);
    }
    let tried = &tried.upstreams[..];
    if !tried.is_empty() {
        refresh(worker, pool);
    }
    while !worker.is_handing_over() {
        let key = pending.client.get().key(pool);
        let mut pick = match pool.state.gate.waiting() {
            0 => pool.pick(&key, tried),
            _ => Pick::Wait,
        };
        if matches!(pick, Pick::Wait) {
            let limit = pool.policy.queue_timeout;
            let queued = Box::pin(queue(worker, pool, &key, tried));
            pick = tokio::select! {
                biased;
                () = stream::abandoned(&pending.socket) => return Picked::Refused(Refusal::ClientLeft),
                pick = within(limit, queued) => match pick {
                    Some(pick) => pick,
                    None => return Picked::Refused(Refusal::QueueTimeout),
                },
            };
        }
        match pick {
            Pick::Placed {
                member,
                lease,
                displaced,
            } => {
                if !tried.is_empty() {
                    pool.state.retries.fetch_add(1, Relaxed);
                }
                return Picked::Target(Target {
                    lease,
                    displaced,
                    member,
                });
            }
            Pick::Wait => {}
            Pick::Nowhere if tried.is_empty() => return Picked::Refused(Refusal::NoUpstream),
            Pick::Nowhere => return Picked::Refused(Refusal::ConnectFailed),
        }
    }
    Picked::HandOver
}

/// Waits for room, first come first served. Returns [`Pick::Wait`] only for a handover.
async fn queue(
    worker: &Worker,
    pool: &mut Arc<Pool>,
    key: &Key,
    tried: &[Arc<UpstreamState>],
) -> Pick {
    let state = pool.state.clone();
    let waiter = state.gate.join_waiters();
    // One that has ruled upstreams out waits aside, or it would hold up those who can use them.
    let head = match tried.is_empty() {
        true => Some(state.turnstile.lock().await),
        false => None,
    };
    while !worker.is_handing_over() {
        refresh(worker, pool);
        match pool.pick(key, tried) {
            Pick::Wait if head.is_some() => waiter.woken().await,
            Pick::Wait => tokio::time::sleep(POLL_INTERVAL).await,
            pick => return pick,
        }
    }
    Pick::Wait
}

fn refresh(worker: &Worker, pool: &mut Arc<Pool>) {
    if let Some(latest) = worker.shared.snapshot.load().pool(&pool.state.name) {
        *pool = latest.clone();
    }
}
