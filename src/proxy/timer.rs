//! The one timer that serves all of a worker's relays: timeouts, keepalive and scheduled moves.

use std::num::NonZeroU16;
use std::rc::Rc;
use std::time::Duration;

use super::connection::Connection;
use super::first_byte::Alarm;
use super::rebalance;
use super::worker::Worker;
use crate::net::clock;
use crate::pool::{Close, Moment, Snapshot};

/// Keepalive takes eight system calls to set up, which a connection is spared until it falls quiet.
const SHORTEST_QUIET: Duration = Duration::from_millis(500);
/// How long what arrived before a reset may wait for the other peer to take it.
const RESET_GRACE_MILLIS: u64 = 1000;

/// Scans the table whenever something in it is due.
pub async fn run(worker: Rc<Worker>) {
    let table = &worker.table;
    let mut rests_until = Moment(0);
    loop {
        table.scan_due(rests_until).await;
        let (snapshot, now) = (worker.shared.snapshot.load_full(), clock::now());
        let visit = |key| {
            let Some(mut connection) = table.get(key) else {
                return;
            };
            let times_out = connection.info.first_byte.deadline() <= now;
            if times_out || connection.flushing {
                table.wake(key, times_out.then_some(Alarm::TimedOut));
            }
            match on_deadline(&mut connection, &snapshot, now) {
                Some(reason) => {
                    drop(connection);
                    worker.close(key, reason);
                }
                None => table.scan_by(next_deadline(&connection, now)),
            }
        };
        table.scan(visit).await;
        drop(snapshot);
        table.shrink();
        // Resting in proportion keeps the cost of scans the same for any number of connections.
        rests_until = clock::now().plus_millis(5 + table.capacity() as u64 / 100);
    }
}

/// When [`on_deadline`] may next have something to do.
pub fn next_deadline(connection: &Connection, now: Moment) -> Moment {
    // The longer a peer has stalled, the less often it is looked at.
    let stalled = now
        .since(connection.info.last_active)
        .min(Duration::from_secs(2));
    let flush = if connection.flushing {
        now.plus(stalled / 2)
    } else {
        Moment::NEVER
    };
    idle_check_at(connection)
        .min(connection.info.moves_at)
        .min(keepalive_at(connection))
        .min(connection.info.first_byte.deadline())
        .min(flush)
}

/// Does what is due. Returns why the connection must close, if it must.
fn on_deadline(connection: &mut Connection, snapshot: &Snapshot, now: Moment) -> Option<Close> {
    if idle_check_at(connection) <= now {
        let undelivered = connection.relay.undelivered() as u32;
        match connection.undelivered.replace(undelivered) {
            Some(earlier) if earlier == undelivered => return Some(idle_limit(connection).1),
            Some(_) => connection.note_activity(now),
            None => {}
        }
    }
    if connection.info.moves_at <= now {
        connection.info.moves_at = Moment::NEVER;
        if rebalance::must_still_move(&connection.info, snapshot) {
            return Some(Close::Rebalanced);
        }
    }
    if keepalive_at(connection) <= now
        && let Some(seconds) = connection.keepalive.take()
    {
        let quiet = Duration::from_secs(seconds.get().into());
        connection.relay.keep_alive(quiet);
    }
    None
}

/// For how many milliseconds it may be quiet, and the reason to close it then.
fn idle_limit(connection: &Connection) -> (u64, Close) {
    let timeouts = connection.info.timeouts;
    // Its next event fails it over, however long that waits behind others.
    let may_fail_over =
        connection.info.first_byte.is_waiting() && !connection.relay.client_has_failed();
    match connection.relay.failure().filter(|_| !may_fail_over) {
        Some((reason, true)) => (timeouts.half_closed.min(timeouts.idle), reason),
        Some((reason, false)) => (RESET_GRACE_MILLIS, reason),
        None if connection.relay.is_half_closed() && timeouts.half_closed <= timeouts.idle => {
            (timeouts.half_closed, Close::HalfCloseTimeout)
        }
        None => (timeouts.idle, Close::IdleTimeout),
    }
}

fn idle_check_at(connection: &Connection) -> Moment {
    let quiet = match (idle_limit(connection).0, connection.undelivered) {
        (whole, Some(_)) | (whole @ u64::MAX, None) => whole,
        (whole, None) => whole / 2,
    };
    connection
        .info
        .last_active
        .plus_millis(clock::LAG_MILLIS)
        .plus_millis(quiet)
}

fn keepalive_at(connection: &Connection) -> Moment {
    let (arrived, last_active) = (connection.info.client.arrived, connection.info.last_active);
    connection.keepalive.map_or(Moment::NEVER, |seconds| {
        last_active.plus(quiet_before_keepalive(last_active.since(arrived), seconds))
    })
}

/// The longer it has been busy, the less often it is looked at, but always before a probe is due.
fn quiet_before_keepalive(busy: Duration, seconds: NonZeroU16) -> Duration {
    let first_probe = Duration::from_secs(seconds.get().into());
    busy.min(first_probe / 2).max(SHORTEST_QUIET)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keepalive_is_set_well_before_its_first_probe_is_due() {
        let quiet = |busy, seconds| {
            let seconds = NonZeroU16::new(seconds).unwrap();
            quiet_before_keepalive(Duration::from_secs(busy), seconds).as_millis()
        };
        assert_eq!(
            [quiet(0, 60), quiet(4, 60), quiet(3600, 60)],
            [500, 4000, 30_000]
        );
        assert_eq!([quiet(0, 1), quiet(3600, 1)], [500, 500]);
    }
}
