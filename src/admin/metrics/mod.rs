//! A status as Prometheus metrics. Nothing is kept between scrapes, so the series of a removed
//! upstream go with it.

mod exposition;

use crate::daemon::status::{HealthStatus, Phase, Status, Tally};
use exposition::{Exposition, Labels};

pub fn render(status: &Status) -> Vec<u8> {
    let mut out = Exposition::default();
    process(&mut out, status);
    reloads(&mut out, status);
    listeners(&mut out, status);
    pools(&mut out, status);
    upstreams(&mut out, status);
    out.into_bytes()
}

fn process(out: &mut Exposition, status: &Status) {
    out.gauge("ringlb_build_info", "The running version.")
        .sample(&label("version", &status.version), 1);
    out.gauge("ringlb_start_time_seconds", "Unix time of the start.")
        .value(status.started_at);
    out.gauge("ringlb_ready", "0 while starting or draining, else 1.")
        .value(u8::from(status.state == Phase::Running));
    out.counter("ringlb_upgrades_total", "Finished upgrades.")
        .value(status.upgrades);
    out.counter("ringlb_panics_total", "Connections ended by a panic.")
        .value(status.panics);
    out.counter("ringlb_dropped_log_lines_total", "Log lines not written.")
        .value(status.dropped_log_lines);
}

fn reloads(out: &mut Exposition, Status { reloads, .. }: &Status) {
    out.counter("ringlb_reloads_total", "Reloads, by outcome.")
        .sample(&label("outcome", "applied"), reloads.applied)
        .sample(&label("outcome", "rejected"), reloads.rejected);
    out.gauge("ringlb_config_rejected", "1 while the file is rejected.")
        .value(u8::from(reloads.rejection.is_some()));
    let help = "Unix time at which the running config was loaded.";
    out.gauge("ringlb_config_load_timestamp_seconds", help)
        .value(reloads.loaded_at);
    let help = "How long the running config took to load.";
    out.gauge("ringlb_config_load_duration_seconds", help)
        .value(reloads.load_seconds);
}

fn listeners(out: &mut Exposition, status: &Status) {
    let listeners = status.listeners.iter();
    let listeners = Vec::from_iter(listeners.map(|l| (label("listener", &l.address), l)));

    out.gauge("ringlb_listener_connections_open", "Open connections.")
        .each(&listeners, |listener| listener.connections_open);
    out.counter("ringlb_listener_connections_total", "Accepted connections.")
        .each(&listeners, |listener| listener.connections_total);
    let help = "Clients closed before they reached an upstream, by reason.";
    out.counter("ringlb_listener_refusals_total", help);
    for (labels, listener) in &listeners {
        by_reason(out, labels, &listener.refused);
    }
}

fn pools(out: &mut Exposition, status: &Status) {
    let pools = Vec::from_iter(status.pools.iter().map(|p| (label("pool", &p.name), p)));

    out.gauge("ringlb_pool_info", "How the pool places its clients.");
    for (labels, pool) in &pools {
        let labels = labels
            .with("balance", &pool.balance)
            .with("layout", &pool.layout)
            .with("fingerprint", &pool.fingerprint);
        out.sample(&labels, 1);
    }
    let help = "Upstreams that answer as the primary, in a pool that follows it.";
    out.gauge("ringlb_pool_primaries", help)
        .each(&pools, |pool| pool.primaries.len());
    out.gauge("ringlb_pool_connections_open", "Open connections.")
        .each(&pools, |pool| pool.connections_open);
    out.gauge("ringlb_pool_queued_clients", "Clients waiting for a place.")
        .each(&pools, |pool| pool.queued);
    out.counter("ringlb_pool_retries_total", "Connects after a failed one.")
        .each(&pools, |pool| pool.retries);
    let help = "Clients that an upstream failed before its first byte, and another served.";
    out.counter("ringlb_pool_clients_saved_total", help)
        .each(&pools, |pool| pool.clients_saved);
    let help = "Clients that an upstream failed before its first byte, and no other served.";
    out.counter("ringlb_pool_clients_lost_total", help)
        .each(&pools, |pool| pool.clients_lost);
    let help = "Finished connections, by reason.";
    out.counter("ringlb_pool_closes_total", help);
    for (labels, pool) in &pools {
        by_reason(out, labels, &pool.closed);
    }
    let help = "Time to connect to an upstream.";
    out.histogram("ringlb_pool_connect_duration_seconds", help);
    for (labels, pool) in &pools {
        out.buckets(labels, &pool.connect_time);
    }
}

fn upstreams(out: &mut Exposition, status: &Status) {
    let mut all = Vec::new();
    for pool in &status.pools {
        let (labels, upstreams) = (label("pool", &pool.name), pool.upstreams.iter());
        all.extend(upstreams.map(|u| (labels.with("upstream", &u.name), u)));
    }

    out.gauge(
        "ringlb_upstream_up",
        "1 if healthy, 0 if down, pending or on standby.",
    )
    .each(&all, |upstream| {
        u8::from(upstream.health == HealthStatus::Up)
    });
    out.gauge(
        "ringlb_upstream_standby",
        "1 if sound, but not in the pool's role.",
    )
    .each(&all, |upstream| {
        u8::from(upstream.health == HealthStatus::Standby)
    });
    out.gauge("ringlb_upstream_drained", "1 if drained by a command.")
        .each(&all, |upstream| u8::from(upstream.drained));
    out.gauge("ringlb_upstream_weight", "The configured weight.")
        .each(&all, |upstream| upstream.weight);
    let help = "The weight in use, which is lower during slow start.";
    out.gauge("ringlb_upstream_effective_weight", help)
        .each(&all, |upstream| upstream.effective_weight);
    out.gauge("ringlb_upstream_share_ratio", "The share of keys it owns.")
        .each(&all, |upstream| upstream.share);
    out.gauge("ringlb_upstream_connections_open", "Open connections.")
        .each(&all, |upstream| upstream.connections_open);
    out.counter("ringlb_upstream_connections_total", "Connections made.")
        .each(&all, |upstream| upstream.connections_total);
    out.counter("ringlb_upstream_connect_failures_total", "Failed connects.")
        .each(&all, |upstream| upstream.connect_failures);
    out.counter("ringlb_upstream_sent_bytes_total", "Bytes from clients.")
        .each(&all, |upstream| upstream.bytes_sent);
    out.counter("ringlb_upstream_received_bytes_total", "Bytes to clients.")
        .each(&all, |upstream| upstream.bytes_received);
    out.counter("ringlb_upstream_checks_total", "Health checks, by result.");
    for (labels, upstream) in &all {
        out.sample(&labels.with("result", "passed"), upstream.checks_passed)
            .sample(&labels.with("result", "failed"), upstream.checks_failed);
    }
}

fn label(name: &str, value: &str) -> Labels {
    Labels::default().with(name, value)
}

fn by_reason(out: &mut Exposition, labels: &Labels, tally: &Tally) {
    for (reason, count) in tally {
        out.sample(&labels.with("reason", reason), count);
    }
}
