//! Closing open connections because their pool changed: `rebalance` and `close_when_down`.

use std::collections::BTreeMap;

use tokio::sync::mpsc;

use super::connection::ConnectionInfo;
use super::table::ConnectionKey;
use super::worker::Worker;
use crate::net::clock;
use crate::pool::{Moment, Pool, PoolId, Review, Snapshot};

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
            Some((id, review(&connection.info, snapshot.pool(id)?)))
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
/// Returns whether it goes on.
pub fn review_new(worker: &Worker, key: ConnectionKey) -> bool {
    let snapshot = worker.shared.snapshot.load();
    let verdict = worker.table.get(key).and_then(|connection| {
        let lease = &connection.info.lease;
        let pool = snapshot.pool(lease.upstream().pool.id)?;
        (!lease.is_from(pool)).then(|| (pool, review(&connection.info, pool)))
    });
    match verdict {
        Some((_, Review::Close(reason))) => {
            worker.close(key, reason);
            return false;
        }
        Some((pool, Review::Move)) => _ = plan_move(worker, key, pool, 1.0),
        _ => {}
    }
    true
}

/// Asked when a connection's time to move has come, since the change may have been undone.
pub fn must_still_move(info: &ConnectionInfo, snapshot: &Snapshot) -> bool {
    let pool = snapshot.pool(info.lease.upstream().pool.id);
    pool.is_some_and(|pool| review(info, pool) == Review::Move)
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
