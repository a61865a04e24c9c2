//! Closing open connections because their pool changed: `rebalance` and `close_when_down`.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::connection::ConnectionInfo;
use super::worker::Worker;
use crate::net::clock;
use crate::pool::{Close, Member, Pool, Snapshot, UpstreamState};

pub fn close_connections_to(worker: &Worker, upstreams: &[Arc<UpstreamState>]) {
    let down: HashSet<_> = upstreams.iter().map(Arc::as_ptr).collect();
    worker.close_where(Close::UpstreamDown, |connection| {
        down.contains(&Arc::as_ptr(connection.info.lease.upstream()))
    });
}

/// Gives each misplaced connection of `pool` a time to close. Returns how many there are.
pub async fn schedule_moves(worker: &Worker, pool: &str, over: Duration) -> usize {
    let Some(pool) = worker.shared.snapshot.load().pool(pool).cloned() else {
        return 0;
    };
    let (table, mut misplaced) = (&worker.table, Vec::new());
    let note = |key| {
        if table.get(key).is_some_and(|c| is_misplaced(&c.info, &pool)) {
            misplaced.push(key);
        }
    };
    table.scan(note).await;

    let now = clock::now();
    // Workers take turns, so that their closes interleave.
    let offset = (worker.index + 1) as f64 / worker.shared.workers() as f64;
    for (rank, &key) in misplaced.iter().enumerate() {
        if let Some(mut connection) = table.get(key) {
            let turn = now.plus(over.mul_f64((rank as f64 + offset) / misplaced.len() as f64));
            // An earlier time stands, so that frequent reloads cannot put it off for ever.
            connection.info.moves_at = connection.info.moves_at.min(turn);
            table.scan_by(connection.info.moves_at);
        }
    }
    misplaced.len()
}

/// Asked when a connection's time to move has come, since the change may have been undone.
pub fn must_still_move(info: &ConnectionInfo, snapshot: &Snapshot) -> bool {
    let pool = snapshot.pool(&info.lease.upstream().pool.name);
    pool.is_some_and(|pool| pool.policy.rebalance.is_some() && is_misplaced(info, pool))
}

fn is_misplaced(info: &ConnectionInfo, pool: &Pool) -> bool {
    let upstream = info.lease.upstream();
    let stays =
        info.displaced || upstream.pool.name != pool.state.name || pool.is_draining(upstream);
    let elsewhere = |owner: &Member| owner.name() != &upstream.name;
    !stays && pool.owner(&info.client.key(pool)).is_some_and(elsewhere)
}
