//! The pick step: the next upstream for a client, and its wait for room or for a verdict.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::history::Tried;
use super::pending::PendingClient;
use super::route;
use super::worker::Worker;
use crate::config::Timeout;
use crate::net::clock::within;
use crate::pool::{AddressState, Lease, Pick, Pool, Refusal};

/// How long a client waits for a first verdict, besides the check's timeout: a look-up may have to
/// outlast a silent name server or two.
const VERDICT_WAIT: Duration = Duration::from_secs(10);

pub enum Picked {
    /// The address to dial, whose upstream already counts the connection.
    Target(Lease),
    Refused(Refusal),
    /// The process is being replaced, and the new one keeps the queue.
    HandOver,
}

/// The best address that the client has not tried. Waits for room or for a verdict if it must.
pub async fn next(worker: &Worker, pending: &mut PendingClient, tried: &Tried) -> Picked {
    if tried.is_exhausted(&pending.request.pool) {
        return Picked::Refused(Refusal::ConnectFailed);
    }
    let tried = &tried.addresses[..];
    if std::mem::take(&mut pending.request.just_routed)
        && !worker.is_handing_over()
        && let Some(picked) = conclude(pick(pending, tried), pending, tried)
    {
        return picked;
    }
    let waited = Box::pin(wait(worker, pending, tried)).await;
    waited.unwrap_or_else(Picked::Refused)
}

/// Nobody passes those who are in the queue.
fn pick(pending: &PendingClient, tried: &[Arc<AddressState>]) -> Pick {
    let pool = &pending.request.pool;
    match pool.state.gate.waiting() {
        0 => pool.pick(&pending.client.get().key(pool), tried),
        _ => Pick::Full,
    }
}

/// `None` for a pick that means waiting.
fn conclude(pick: Pick, pending: &PendingClient, tried: &[Arc<AddressState>]) -> Option<Picked> {
    match pick {
        Pick::Placed(lease) => {
            if !tried.is_empty() {
                pending.request.pool.state.retries.fetch_add(1, Relaxed);
            }
            Some(Picked::Target(lease))
        }
        Pick::Nowhere if tried.is_empty() => Some(Picked::Refused(Refusal::NoUpstream)),
        Pick::Nowhere => Some(Picked::Refused(Refusal::ConnectFailed)),
        Pick::Full | Pick::Undecided => None,
    }
}

/// Follows the latest snapshot until the client has an address, or has waited too long.
async fn wait(
    worker: &Worker,
    pending: &mut PendingClient,
    tried: &[Arc<AddressState>],
) -> Result<Picked, Refusal> {
    let (began, mut queued_since) = (Instant::now(), None);
    while !worker.is_handing_over() {
        // Made before the snapshot is read, so that none is missed in between.
        let published = worker.shared.published.notified();
        let routed = route::latest(worker, pending)?;
        pending.request.pool = routed.pool;
        pending.note_place(None);
        let mut outcome = match routed.is_in_effect {
            true => pick(pending, tried),
            false => Pick::Undecided,
        };
        let (pool, gone) = (&pending.request.pool, pending.socket.abandoned());
        if let Pick::Full = outcome {
            let since = *queued_since.get_or_insert_with(Instant::now);
            let limit = time_left(pool.policy.queue_timeout, since);
            (pending.request.pool, outcome) = tokio::select! {
                biased;
                () = gone => return Err(Refusal::ClientLeft),
                () = route::changed(worker, pending) => continue,
                turn = within(limit, queue(worker, pending, tried)) => turn.ok_or(Refusal::QueueTimeout)?,
            };
        } else if let Pick::Undecided = outcome {
            let longest = pool.check_timeout.unwrap_or_default() + VERDICT_WAIT;
            tokio::select! {
                biased;
                () = gone => return Err(Refusal::ClientLeft),
                next = within(time_left(Some(longest), began), published) => next.ok_or(Refusal::NoUpstream)?,
            }
        }
        if let Some(picked) = conclude(outcome, pending, tried) {
            return Ok(picked);
        }
    }
    Ok(Picked::HandOver)
}

/// Waits for room, first come first served. Returns a pick that is not [`Pick::Full`], with the
/// version of the pool that made it.
async fn queue(
    worker: &Worker,
    pending: &PendingClient,
    tried: &[Arc<AddressState>],
) -> (Arc<Pool>, Pick) {
    let mut pool = pending.request.pool.clone();
    let state = pool.state.clone();
    let mut look = || {
        if let Some(latest) = worker.shared.snapshot.load().pool(state.id) {
            pool = latest.clone();
        }
        match pool.pick(&pending.client.get().key(&pool), tried) {
            Pick::Full => None,
            pick => Some((pool.clone(), pick)),
        }
    };
    // One that has ruled addresses out waits aside, or it would hold up those who can use them.
    if !tried.is_empty() {
        return state.gate.join_retriers().find(look).await;
    }
    let waiter = state.gate.join_waiters();
    let _head = state.queue_head.lock().await;
    loop {
        match look() {
            Some(found) => return found,
            None => waiter.woken().await,
        }
    }
}

fn time_left(limit: Timeout, since: Instant) -> Timeout {
    limit.map(|limit| limit.saturating_sub(since.elapsed()))
}
