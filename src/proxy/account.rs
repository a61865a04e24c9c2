//! The account step: what is counted and logged about connections.

use std::io;

use rustix::io::Errno;

use super::connection::ConnectionInfo;
use super::shared::Shared;
use crate::net::{clock, outbound};
use crate::pool::{
    ClientFailure, Close, ConnectFailure, Lease, ListenerState, Pool, Refusal, Shortage,
    UpstreamCount, UpstreamState, Word,
};

/// Counts bytes read from the client, and from the upstream.
pub fn transferred(info: &mut ConnectionInfo, moved: [usize; 2]) {
    let totals = [UpstreamCount::BytesSent, UpstreamCount::BytesReceived];
    for side in 0..2 {
        if moved[side] > 0 {
            info.bytes[side] += moved[side] as u64;
            info.lease
                .upstream()
                .counts
                .add(totals[side], moved[side] as u64);
        }
    }
}

pub fn closed(shared: &Shared, info: ConnectionInfo, reason: Close) {
    let (client, upstream) = (&info.client, info.lease.upstream());
    upstream.pool.closed.add(reason, 1);
    let snapshot = shared.snapshot.load();
    if !snapshot.log_connections {
        return;
    }
    let key = snapshot.pool(upstream.pool.id).map(|pool| client.key(pool));
    tracing::info!(
        listener = client.admission.listener().address,
        client = client.address.map_or("unix".into(), |address| address.to_string()),
        pool = &*upstream.pool.name.get(),
        upstream = &*upstream.name.get(),
        key = key.as_ref().map(|key| key.as_str()),
        bytes_sent = info.bytes[0],
        bytes_received = info.bytes[1],
        duration = %format_args!("{:.3}s", clock::now().since(client.arrived).as_secs_f64()),
        reason = reason.word(),
        "connection closed"
    );
}

pub fn refused(listener: &ListenerState, refusal: Refusal) {
    listener.refused.add(refusal, 1);
    if let Some(count) = listener.refusal_reports.hit(refusal, clock::now()) {
        report_refusals(listener, refusal, count);
    }
}

/// A connect failed through the upstream's fault.
pub fn connect_failed(shared: &Shared, pool: &Pool, lease: &Lease, failure: &ConnectFailure) {
    lease.note_failed_connect();
    if pool.check_timeout.is_none() {
        return log_failed_connect(lease.upstream(), failure);
    }
    let reason = outbound::describe_failure(failure).into();
    shared.report_failure(lease.address(), ClientFailure::Connect(reason));
}

/// For failures that no `upstream down` line will explain.
pub fn log_failed_connect(upstream: &UpstreamState, failure: &ConnectFailure) {
    if let Some(count) = upstream.pool.connect_complaints.hit(clock::now()) {
        let (pool, upstream) = (&*upstream.pool.name.get(), &*upstream.name.get());
        let reason = outbound::describe_failure(failure);
        tracing::warn!(pool, upstream, reason, count, "connect failed");
    }
}

pub fn shortage(error: &io::Error) -> Shortage {
    match Errno::from_io_error(error) {
        Some(Errno::MFILE | Errno::NFILE) => Shortage::Descriptors,
        Some(Errno::ADDRNOTAVAIL | Errno::ADDRINUSE) => Shortage::Ports,
        _ => Shortage::Memory,
    }
}

pub fn ran_out(shared: &Shared, shortage: Shortage) {
    if let Some(count) = shared.shortages.hit(shortage, clock::now()) {
        report_shortage(shortage, count);
    }
}

/// Logs the counts that throttling held back, once a flood has ended.
pub fn report_held_back(shared: &Shared) {
    let now = clock::now();
    for (shortage, count) in shared.shortages.due(now) {
        report_shortage(shortage, count);
    }
    for frontend in &shared.snapshot.load().frontends {
        for (refusal, count) in frontend.state.refusal_reports.due(now) {
            report_refusals(&frontend.state, refusal, count);
        }
    }
}

fn report_refusals(listener: &ListenerState, refusal: Refusal, count: u64) {
    let (listener, reason) = (&listener.address, refusal.word());
    match refusal {
        // Scanners and other balancers' checks do this all day.
        Refusal::ClientLeft => tracing::debug!(listener, reason, count, "clients refused"),
        _ => tracing::warn!(listener, reason, count, "clients refused"),
    }
}

fn report_shortage(shortage: Shortage, count: u64) {
    tracing::warn!(reason = shortage.word(), count, "out of resources");
}
