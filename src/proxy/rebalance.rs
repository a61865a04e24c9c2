//! Closing open connections because their pool changed: `rebalance` and `close_when_down`. A
//! client that still waits for a first byte from an ejected upstream is moved instead.

use std::collections::BTreeMap;

use tokio::sync::mpsc;

use super::connection::ConnectionInfo;
use super::first_byte::Alarm;
use super::table::ConnectionKey;
use super::worker::Worker;
use crate::net::clock;
use crate::pool::{Close, Member, Moment, Pool, PoolId, Review, Snapshot};

/// Closes the connections of `pools` that must end, and gives each that must move a time to close.
/// `pools` is sorted. Sends back how many have newly been given one.
pub async fn review_all(
    worker: &Worker,
    pools: &[PoolId],
    counts: &mpsc::UnboundedSender<(PoolId, usize)>,
) {
    let (snapshot, table) = (worker.shared.snapshot.load_full(), &worker.table);
    let mut misplaced = BTreeMap::<PoolId, Vec<ConnectionKey>>::new();
    let visit = |key| {
        let verdict = table.get(key).and_then(|connection| {
            let id = connection.info.lease.upstream().pool.id;
            pools.binary_search(&id).ok()?;
            let pool = snapshot.pool(id)?;
            (!start_leaving(worker, key, &connection.info, pool))
                .then(|| (id, review(&connection.info, pool)))
        });
        match verdict {
            Some((_, Review::Close(reason))) => worker.close(key, reason),
            Some((pool, Review::Move)) => misplaced.entry(pool).or_default().push(key),
            _ => {}
        }
    };
    table.scan(visit).await;

    // Workers take turns, so that their closes interleave.
    let offset = (worker.index + 1) as f64 / worker.shared.workers() as f64;
    for (id, keys) in misplaced {
        let Some(pool) = snapshot.pool(id) else {
            continue;
        };
        let turn = |rank: usize| (rank as f64 + offset) / keys.len() as f64;
        let ranked = keys.iter().enumerate();
        let new = ranked.filter(|&(rank, &key)| plan_move(worker, key, pool, turn(rank)));
        if let count @ 1.. = new.count() {
            let _ = counts.send((id, count));
        }
    }
}

/// For a connection that has just been established, whose pool may have changed meanwhile.
pub fn review_new(worker: &Worker, key: ConnectionKey) {
    review_one(worker, key, start_leaving);
}

/// The same for one that has looked for another upstream in vain.
pub fn review_returned(worker: &Worker, key: ConnectionKey) {
    review_one(worker, key, |_, _, _, _| false);
}

/// For a connection from another process, which may have been about to leave its upstream.
pub fn leave_if_ejected(worker: &Worker, key: ConnectionKey) {
    if let Some(connection) = worker.table.get(key)
        && connection.info.first_byte.is_keeping()
        && let Some(pool) = worker
            .shared
            .snapshot
            .load()
            .pool(connection.info.lease.upstream().pool.id)
    {
        start_leaving(worker, key, &connection.info, pool);
    }
}

fn review_one(
    worker: &Worker,
    key: ConnectionKey,
    leaves: fn(&Worker, ConnectionKey, &ConnectionInfo, &Pool) -> bool,
) {
    let snapshot = worker.shared.snapshot.load();
    let verdict = worker.table.get(key).and_then(|connection| {
        let lease = &connection.info.lease;
        let pool = snapshot.pool(lease.upstream().pool.id)?;
        (!lease.is_from(pool) && !leaves(worker, key, &connection.info, pool))
            .then(|| (pool, review(&connection.info, pool)))
    });
    match verdict {
        Some((_, Review::Close(reason))) => worker.close(key, reason),
        Some((pool, Review::Move)) => _ = plan_move(worker, key, pool, 1.0),
        _ => {}
    }
}

/// Asked when a connection's time to move has come, since the change may have been undone.
pub fn must_still_move(info: &ConnectionInfo, snapshot: &Snapshot) -> bool {
    let pool = snapshot.pool(info.lease.upstream().pool.id);
    pool.is_some_and(|pool| review(info, pool) == Review::Move)
}

pub fn must_close(info: &ConnectionInfo, snapshot: &Snapshot) -> Option<Close> {
    match review(info, snapshot.pool(info.lease.upstream().pool.id)?) {
        Review::Close(reason) => Some(reason),
        Review::Keep | Review::Move => None,
    }
}

/// Has a client look for another upstream, if its own is out and has not sent a byte yet. The alarm
/// also applies [`must_close`]. Returns whether it does.
fn start_leaving(worker: &Worker, key: ConnectionKey, info: &ConnectionInfo, pool: &Pool) -> bool {
    let is_out = || {
        let member = pool.member(info.lease.upstream().id);
        let mut addresses = member.into_iter().flat_map(|member| &member.addresses);
        addresses.any(|a| a.health.is_down() && *a.endpoint() == info.lease.address().endpoint)
            || matches!(review(info, pool), Review::Close(_))
    };
    let leaves =
        info.first_byte.is_keeping() && is_out() && pool.members.iter().any(Member::is_serving);
    if leaves {
        worker.table.wake(key, Some(Alarm::Ejected));
    }
    leaves
}

fn review(info: &ConnectionInfo, pool: &Pool) -> Review {
    pool.review(&info.lease, || info.client.key(pool))
}

/// `turn` is a fraction of the pool's `rebalance`. Returns whether it had no time to move yet.
fn plan_move(worker: &Worker, key: ConnectionKey, pool: &Pool, turn: f64) -> bool {
    let (Some(mut connection), Some(over)) = (worker.table.get(key), pool.policy.rebalance) else {
        return false;
    };
    let planned = connection.info.moves_at;
    // An earlier time stands, so that frequent reloads cannot put it off for ever.
    connection.info.moves_at = planned.min(clock::now().plus(over.mul_f64(turn)));
    worker.table.scan_by(connection.info.moves_at);
    planned == Moment::NEVER
}
