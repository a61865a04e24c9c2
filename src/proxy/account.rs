//! The account step: what is counted and logged about connections.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::client::{Client, Request};
use super::connection::ConnectionInfo;
use super::first_byte::{Details, Phase, Sent};
use super::history::{Blame, Failure, History};
use super::shared::Shared;
use crate::net::{clock, outbound};
use crate::pool::{
    ClientFailure, Close, ConnectFailure, EarlyEnd, EarlyFailure, Lease, ListenerState, Pool,
    PoolState, Refusal, Shortage, UpstreamCount, UpstreamId, UpstreamState, Word,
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

/// The upstream has sent its first byte.
pub fn served(shared: &Shared, info: &mut ConnectionInfo) {
    info.lease.address().note_reply();
    let fate = match info.bytes {
        [0, _] => Fate::Greeted(info.lease.upstream().id),
        _ => Fate::Served,
    };
    settle(shared, info, fate);
}

/// The upstream has ended, or been given up, before its first byte, and the client goes to no other.
pub fn not_retried(shared: &Shared, info: &mut ConnectionInfo, how: EarlyEnd, blame: Blame) {
    match blame {
        Blame::Always => {
            let history = &mut info.first_byte.details().history;
            history.add_failure(&info.lease, how, blame);
            settle(shared, info, Fate::Lost);
        }
        Blame::IfAnotherAnswers => {
            if info.bytes[0] > 0 {
                suspect(shared, info, how);
            }
            info.first_byte.stop_keeping(Phase::HalfClosed);
        }
        Blame::IfAnotherGreets | Blame::Ejected => info.first_byte.stop_keeping(Phase::Excused),
    }
}

/// Leaves it to a probe to tell a forwarder that read a request and hung up from a log sink.
fn suspect(shared: &Shared, info: &ConnectionInfo, how: EarlyEnd) {
    let early = EarlyFailure {
        client: info.client.ip(),
        how,
        served_elsewhere: false,
        hello: None,
        postgres_tls: false,
    };
    shared.report_failure(info.lease.address(), ClientFailure::Early(early));
}

fn settle(shared: &Shared, info: &mut ConnectionInfo, fate: Fate) {
    if let Some(details) = std::mem::take(&mut info.first_byte).details {
        let pool = &info.lease.upstream().pool;
        report_fate(shared, pool, info.client.ip(), &details, fate);
    }
}

/// How it ended for a client that an upstream may have failed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Served,
    /// Served by this upstream before it had sent a byte.
    Greeted(UpstreamId),
    Lost,
    /// It went away, or was closed by a rule.
    Unknown,
}

/// Counts a client as saved or lost, and tells the control task which upstreams failed it.
fn report_fate(shared: &Shared, pool: &PoolState, client: IpAddr, details: &Details, fate: Fate) {
    let history = &details.history;
    let served = matches!(fate, Fate::Served | Fate::Greeted(_));
    let counts = |blame| match blame {
        Blame::Always => true,
        Blame::IfAnotherAnswers | Blame::Ejected => served,
        Blame::IfAnotherGreets => matches!(fate, Fate::Greeted(_)),
    };
    let failures = history.failures.iter().filter(|f| counts(f.blame));
    if failures.clone().next().is_none() && !history.failed_before_upgrade {
        return;
    }
    match fate {
        Fate::Served | Fate::Greeted(_) => _ = pool.saved.fetch_add(1, Relaxed),
        Fate::Lost => _ = pool.lost.fetch_add(1, Relaxed),
        Fate::Unknown => {}
    }
    let hello =
        (Sent::of(&details.bytes) == Sent::Hello).then(|| Arc::<[u8]>::from(&*details.bytes));
    for failure in failures.filter(|failure| failure.blame != Blame::Ejected) {
        // A backup may be another kind of server, whose greeting says nothing about this one.
        let is_unlike =
            matches!(fate, Fate::Greeted(by) if !are_in_one_tier(shared, pool, by, failure));
        let early = EarlyFailure {
            client,
            how: failure.how,
            served_elsewhere: served && !is_unlike,
            hello: hello.clone(),
            postgres_tls: details.settings.postgres_tls,
        };
        shared.report_failure(&failure.address, ClientFailure::Early(early));
        log_early_failure(shared, pool, failure, served);
    }
}

fn are_in_one_tier(shared: &Shared, pool: &PoolState, one: UpstreamId, failure: &Failure) -> bool {
    let snapshot = shared.snapshot.load();
    let tier = |id| Some(snapshot.pool(pool.id)?.member(id)?.tier);
    tier(one) == tier(failure.upstream)
}

/// Only in a pool without checks, where no `upstream down` line will explain it.
fn log_early_failure(shared: &Shared, pool: &PoolState, failure: &Failure, saved: bool) {
    let snapshot = shared.snapshot.load();
    if snapshot
        .pool(pool.id)
        .is_some_and(|pool| pool.check_timeout.is_none())
        && let Some(count) = pool.connect_complaints.hit(clock::now())
    {
        let reason = match failure.how {
            EarlyEnd::HungUp => "it accepted and hung up",
            EarlyEnd::Reset => "it accepted and reset",
            EarlyEnd::NoReply => "it did not reply in time",
            EarlyEnd::NoGreeting => "it did not greet in time",
        };
        let (pool, address) = (&*pool.name.get(), &failure.address.endpoint);
        tracing::warn!(pool, %address, reason, saved, count, "upstream failed a client");
    }
}

pub fn closed(shared: &Shared, mut info: ConnectionInfo, reason: Close) {
    if info.first_byte.phase != Phase::Over {
        // This is all the success that a server which only reads can show.
        let is_excused = info.first_byte.phase == Phase::Excused;
        if is_excused && reason == Close::Finished && info.bytes[0] > 0 {
            info.lease.address().note_reply();
        }
        settle(shared, &mut info, Fate::Unknown);
    }
    let (client, upstream) = (&info.client, info.lease.upstream());
    upstream.pool.closed.add(reason, 1);
    let snapshot = shared.snapshot.load();
    if !snapshot.log_connections {
        return;
    }
    let key = snapshot.pool(upstream.pool.id).map(|pool| client.key(pool));
    tracing::info!(
        listener = &*client.admission.listener().address.get(),
        client = Client::show(client.address),
        pool = &*upstream.pool.name.get(),
        upstream = &*upstream.name.get(),
        key = key.as_ref().map(|key| key.as_str()),
        bytes_sent = info.bytes[0],
        bytes_received = info.bytes[1],
        duration = %format_args!("{:.3}s", clock::now().since(client.arrived).as_secs_f64()),
        reason = reason.word(),
        id = client.id,
        "connection closed"
    );
}

/// No upstream could be connected for a client.
pub fn unserved(
    shared: &Shared,
    client: &Client,
    request: Request,
    history: History,
    refusal: Refusal,
) {
    refused(client, refusal);
    let fate = match refusal {
        Refusal::ClientLeft | Refusal::Operator => Fate::Unknown,
        _ => Fate::Lost,
    };
    let mut details = Details {
        bytes: request.early,
        history,
        ..Details::default()
    };
    details.settings.postgres_tls = request.postgres_tls;
    report_fate(shared, &request.pool.state, client.ip(), &details, fate);
}

pub fn refused(client: &Client, refusal: Refusal) {
    let listener = client.admission.listener();
    listener.refused.add(refusal, 1);
    if let Some(count) = listener.refusal_reports.hit(refusal, clock::now()) {
        report_refusals(listener, refusal, count, Some(client));
    }
}

/// A connect failed through the upstream's fault.
pub fn connect_failed(shared: &Shared, pool: &Pool, lease: &Lease, failure: &ConnectFailure) {
    lease.note_failed_connect();
    if pool.check_timeout.is_none() || !lease.address().is_judged_by_clients() {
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
            report_refusals(&frontend.state, refusal, count, None);
        }
    }
}

/// `latest` is named as an example. A count that is logged after its flood has ended has none.
fn report_refusals(listener: &ListenerState, why: Refusal, count: u64, latest: Option<&Client>) {
    let (listener, reason) = (&*listener.address.get(), why.word());
    let client = latest.map(|client| Client::show(client.address));
    let server_name = latest.and_then(|client| Some(client.server_name.as_ref()?.as_str()));
    // Scanners and other balancers' checks leave all day, and `close` has a line of its own.
    if matches!(why, Refusal::ClientLeft | Refusal::Operator) {
        tracing::debug!(listener, reason, count, client, "clients refused");
    } else {
        tracing::warn!(
            listener,
            reason,
            count,
            client,
            server_name,
            "clients refused"
        );
    }
}

fn report_shortage(shortage: Shortage, count: u64) {
    tracing::warn!(reason = shortage.word(), count, "out of resources");
}
