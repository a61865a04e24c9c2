//! Runs the pick and dial steps in turn until an upstream connects, and starts the relay.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::time::Duration;

use super::client::Request;
use super::connection::{ConnectionInfo, Timeouts};
use super::dial::{self, Connected};
use super::first_byte::FirstByteWait;
use super::history::History;
use super::pending::PendingClient;
use super::pick::{self, Picked};
use super::relay::{End, Relay};
use super::worker::Worker;
use super::{account, drive, rebalance};
use crate::config::Endpoint;
use crate::net::clock;
use crate::pool::{Lease, Moment, Pool, Refusal};

/// The pause between rounds of `retry_for` grows with the wait, from the one to the other.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

pub struct Upstream {
    pub lease: Lease,
    pub link: Connected,
    pub connected_at: Moment,
}

pub enum NoUpstream {
    Refused(Refusal),
    HandOver,
}

pub async fn next_upstream(
    worker: &Worker,
    pending: &mut PendingClient,
    history: &mut History,
) -> Result<Upstream, NoUpstream> {
    loop {
        pending.note_place(None);
        let lease = match pick::next(worker, pending, &history.tried).await {
            Picked::Target(lease) => lease,
            Picked::Refused(refusal) => return Err(NoUpstream::Refused(refusal)),
            Picked::HandOver => return Err(NoUpstream::HandOver),
        };
        worker.batch.next_step().await;
        if has_other_primary(worker, &pending.request.pool) {
            continue;
        }
        pending.note_place(Some(lease.upstream().id));
        let dialled = {
            let mut dial = pin!(dial::dial(worker, pending, &lease, history));
            match pending.request.pool.role {
                None => dial.await,
                Some(_) => tokio::select! {
                    biased;
                    dialled = &mut dial => dialled,
                    () = Box::pin(role_in_doubt(worker, &lease)) => continue,
                },
            }
        };
        match dialled {
            Some(link) => {
                return Ok(Upstream {
                    lease,
                    link,
                    connected_at: clock::now(),
                });
            }
            None => history.tried.add(&lease),
        }
    }
}

/// Returns once the server has lost its role, or the process is no longer the one that would know.
/// A dial that went on would hold up the takeover, or feed the former primary.
async fn role_in_doubt(worker: &Worker, lease: &Lease) {
    loop {
        // Made before the snapshot is read, so that none is missed in between.
        let published = worker.shared.published.notified();
        let has_lost = |pool: &Arc<Pool>| pool.has_lost_role(&lease.address().endpoint);
        let pool = lease.upstream().pool.id;
        if worker.is_handing_over()
            || worker
                .shared
                .snapshot
                .load()
                .pool(pool)
                .is_some_and(has_lost)
        {
            return;
        }
        published.await;
    }
}

/// A takeover waits for the connections that it can count. One that was picked from an older
/// snapshot may have been counted too late, so it looks again now that it is.
fn has_other_primary(worker: &Worker, pool: &Pool) -> bool {
    pool.is_exclusive() && {
        fence(SeqCst);
        let snapshot = worker.shared.snapshot.load();
        let latest = snapshot.pool(pool.state.id);
        latest.is_some_and(|latest| latest.in_use != pool.in_use)
    }
}

/// If `retry_for` allows another round after this refusal, the time to wait before it.
pub fn next_round(
    request: &mut Request,
    history: &mut History,
    refusal: Refusal,
) -> Option<Duration> {
    let unreachable = matches!(refusal, Refusal::NoUpstream | Refusal::ConnectFailed);
    let span = request.pool.policy.retry_for.filter(|_| unreachable)?;
    let now = clock::now();
    let left = request.retry_until.get_or_insert(now.plus(span)).since(now);
    if left.is_zero() {
        return None;
    }
    history.tried = Default::default();
    let pause = span.saturating_sub(left) / 4;
    Some(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE).min(left))
}

pub fn start_relay(worker: &Worker, pending: PendingClient, upstream: Upstream, history: History) {
    let Upstream {
        lease,
        link,
        connected_at,
    } = upstream;
    let (early, request) = (pending.request.early.len(), pending.request);
    let mut info = ConnectionInfo {
        client: pending.client.into_client(),
        lease,
        moves_at: Moment::NEVER,
        timeouts: Timeouts::of(&request.pool.policy),
        last_active: connected_at,
        bytes: [0, 0],
        first_byte: FirstByteWait::new(request, history, connected_at),
    };
    account::transferred(&mut info, [early, 0]);
    let upstream_is_tcp = !matches!(info.lease.address().endpoint, Endpoint::Unix(_));
    let relay = Relay::new(
        End::new(pending.socket.into_inner(), info.client.is_tcp),
        End::new(link.socket, upstream_is_tcp),
        link.unsent,
    )
    .with_upstream_failure(link.failure);
    if let Some(key) = drive::register(worker, relay, info) {
        rebalance::review_new(worker, key);
    }
}
