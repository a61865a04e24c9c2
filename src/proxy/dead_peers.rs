//! Finds peers that vanished while bytes were on their way to them.
//!
//! TCP keepalive only watches a socket with nothing to send, and retransmission goes on for a
//! quarter of an hour. `TCP_USER_TIMEOUT` would shorten that, but it also cuts a live peer that has
//! stopped reading. So this asks the kernel whether the peer still answers.

use std::rc::Rc;
use std::time::Duration;

use socket2::Socket;

use super::connection::Connection;
use super::first_byte::Alarm;
use super::worker::Worker;
use crate::net::{clock, raw, stream};
use crate::pool::Close;

/// A peer is found out within this fraction of the limit.
const SCANS_PER_LIMIT: u32 = 8;
/// Bounds how long a reload that shortens `keepalive` goes unnoticed.
const LONGEST_SLEEP: Duration = Duration::from_secs(2);

pub async fn run(worker: Rc<Worker>) {
    let mut last_scan = clock::now();
    loop {
        let keepalive = worker.shared.snapshot.load().keepalive;
        let limit = keepalive.map_or(Duration::MAX, stream::keepalive_limit);
        let period = limit / SCANS_PER_LIMIT;
        if clock::now() >= last_scan.plus(period) {
            last_scan = clock::now();
            let visit = |key| {
                let dead = worker.table.get(key).and_then(|mut c| {
                    Some((check(&mut c, limit)?, c.info.first_byte.is_waiting()))
                });
                match dead {
                    Some((Close::UpstreamReset, true)) => {
                        worker.table.wake(key, Some(Alarm::Vanished));
                    }
                    Some((reason, _)) => worker.close(key, reason),
                    None => {}
                }
            };
            worker.table.scan(visit).await;
        }
        tokio::time::sleep(period.min(LONGEST_SLEEP)).await;
    }
}

/// Returns the reason to close with, if a peer is dead.
fn check(connection: &mut Connection, limit: Duration) -> Option<Close> {
    if connection.all_acknowledged {
        return None;
    }
    connection.all_acknowledged = connection.relay.undelivered() == 0;
    if connection.all_acknowledged {
        connection.unanswered = false;
        return None;
    }
    let [client, upstream] = connection
        .relay
        .sockets()
        .map(|socket| unanswered_for(socket, limit));
    let (silence, reason) = match client > upstream {
        true => (client, Close::ClientReset),
        false => (upstream, Close::UpstreamReset),
    };
    // It takes two scans, so that one lost packet after a long quiet is not enough.
    let seen_before = std::mem::replace(&mut connection.unanswered, silence.is_some());
    (seen_before && silence? >= limit).then_some(reason)
}

/// How long the peer has been silent, if it has left a retransmission or a probe unanswered. A
/// peer that only stopped reading answers both.
fn unanswered_for(socket: &Socket, limit: Duration) -> Option<Duration> {
    let info = raw::tcp_info(socket)?;
    let resent_in_vain = info.retransmits > 0 && info.since_data_sent < info.since_heard;
    // Probes of a closed window grow so far apart that a long silence can mean one lost packet. So
    // it takes as many as keepalive would send, besides the latest, and they are hurried along.
    if info.probes > 0 {
        raw::limit_backoff(socket, limit / SCANS_PER_LIMIT);
    }
    (resent_in_vain || u32::from(info.probes) > stream::KEEPALIVE_PROBES)
        .then_some(info.since_heard)
}
