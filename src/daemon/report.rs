//! Status and placements, for the control socket and the HTTP endpoints.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;

use super::floods::some_of;
use super::handle::{Placements, Which};
use super::problems;
use super::status::{self, HealthStatus, Outage, OutageClients, Status, Totals};
use crate::config::{ClientPrefix, WhenAllDown};
use crate::control::{Controller, Declined, Phase};
use crate::net::clock;
use crate::pool::{
    Address, ConnectTimes, Frontend, Health, InUse, Member, Pool, PoolSpec, Refusal, Server,
    Snapshot, UpstreamCount,
};
use crate::proxy::Shared;
use crate::ring::Key;
use crate::upgrade::totals;

/// When the running config was loaded, and how long that took.
pub struct Timings {
    pub load_began: Instant,
    loaded_at: f64,
    load_seconds: f64,
}

impl Timings {
    pub fn new(load_began: Instant) -> Self {
        Self {
            load_began,
            loaded_at: clock::unix_seconds(),
            load_seconds: 0.0,
        }
    }

    pub fn note_loaded(&mut self) {
        self.loaded_at = clock::unix_seconds();
        self.load_seconds = self.load_began.elapsed().as_secs_f64();
    }
}

/// The status without listeners and pools. `tasks` are those on the workers.
pub fn process(
    controller: &Controller,
    shared: &Shared,
    config: &Path,
    timings: &Timings,
    tasks: usize,
) -> Status {
    let runtime = tokio::runtime::Handle::current();
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        config: config.display().to_string(),
        state: controller.phase(),
        started_at: controller.started_at,
        workers: shared.workers(),
        tasks: tasks + runtime.metrics().num_alive_tasks(),
        upgrades: controller.upgrades,
        panics: shared.panics.load(Relaxed),
        dropped_log_lines: totals::dropped_log_lines(),
        reloads: status::Reloads {
            applied: controller.reloads.applied,
            rejected: controller.reloads.rejected,
            loaded_at: timings.loaded_at,
            load_seconds: timings.load_seconds,
            rejection: controller.reloads.rejection.clone(),
        },
        listeners: Vec::new(),
        pools: Vec::new(),
    }
}

pub fn complete(mut status: Status, snapshot: &Snapshot) -> Status {
    let listeners = snapshot.frontends.iter();
    status.listeners = listeners.map(|f| listener_status(f, snapshot)).collect();
    let pools = snapshot.pools_by_name().into_iter();
    status.pools = pools.map(|pool| pool_status(pool)).collect();
    status
}

pub fn totals(shared: &Shared) -> Totals {
    const UNSERVED: [Refusal; 3] = [
        Refusal::NoUpstream,
        Refusal::QueueTimeout,
        Refusal::ConnectFailed,
    ];
    let snapshot = shared.snapshot.load();
    let mut totals = Totals {
        time: clock::unix_seconds(),
        connections_open: shared.gate.open() as u64,
        ..Totals::default()
    };
    for listener in snapshot.frontends.iter().map(|frontend| &frontend.state) {
        totals.connections_total += listener.accepted.load(Relaxed);
        totals.unserved_total += UNSERVED
            .map(|why| listener.refused.get(why))
            .iter()
            .sum::<u64>();
    }
    for pool in &snapshot.pools {
        totals.pools_down += u64::from(pool.down_since.is_some());
        for member in &pool.members {
            let count = |what| member.state.counts.get(what);
            totals.bytes_total +=
                count(UpstreamCount::BytesSent) + count(UpstreamCount::BytesReceived);
            totals.upstreams_down += u64::from(member.is_enabled() && member.health.is_down());
        }
    }
    totals
}

/// One line, for the service manager.
pub fn summary(controller: &Controller, shared: &Shared) -> String {
    let (snapshot, open) = (shared.snapshot.load(), shared.gate.open());
    let members = || snapshot.pools.iter().flat_map(|pool| &pool.members);
    let up = members().filter(|m| m.health.is_sound()).count();
    let serving = format!(
        "{up}/{} upstreams up, {open} connections",
        members().count()
    );
    match (controller.phase(), &controller.reloads.rejection) {
        (Phase::Starting, _) => "Waiting for the first health checks".into(),
        (Phase::Draining, _) => format!("Draining {open} connections"),
        (Phase::Running, None) => serving,
        (Phase::Running, Some(_)) => serving + "; the config file is rejected",
    }
}

fn find_pool<'a>(snapshot: &'a Snapshot, name: Option<&str>) -> Result<&'a Arc<Pool>, Declined> {
    let pools = snapshot.pools_by_name();
    let names = || pools.iter().map(|pool| &*pool.name);
    match (name, &pools[..]) {
        (Some(name), _) => {
            let found = pools.iter().find(|pool| &*pool.name == name).copied();
            found.ok_or_else(|| Declined::unknown("pool", name, names()))
        }
        (None, [only]) => Ok(only),
        (None, _) => Err(Declined(format!(
            "there are several pools, so choose one with --pool: {}",
            some_of(&names().collect::<Vec<_>>(), ", ")
        ))),
    }
}

pub fn place(snapshot: &Snapshot, which: &Which) -> Result<Placements, Declined> {
    let mut pool = find_pool(snapshot, which.pool.as_deref())?.clone();
    let (name, policy) = (pool.name.to_string(), pool.policy);
    if !policy.balance.hashes() && pool.in_use.is_none() {
        let balance = policy.balance.name();
        return Err(Declined(format!(
            "pool `{name}` balances by {balance}, so no key has a place"
        )));
    }
    if !which.down.is_empty() {
        let mut spec = PoolSpec::clone(&pool);
        for down in &which.down {
            let names = pool.members.iter().map(|member| &*member.name);
            let index = names.clone().position(|name| name == down);
            // Drained, because a pool with all down would still try them.
            spec.members[index.ok_or_else(|| Declined::unknown("upstream", down, names))?]
                .drained = true;
        }
        if spec
            .members
            .iter()
            .any(|member| member.drained && spec.is_chosen(member))
        {
            let serving = spec.members.iter().filter(|member| member.is_serving());
            let next = serving.min_by_key(|member| member.tier).and_then(|member| {
                let endpoint = member.endpoints().next()?.clone();
                Some(InUse::Now(Server {
                    upstream: member.state.id,
                    endpoint,
                }))
            });
            spec.in_use = Some(next.unwrap_or(InUse::Nobody));
        }
        pool = Arc::new(Pool::new(spec, Some(&pool)).map_err(|error| Declined(error.to_string()))?);
    }
    let ClientPrefix { v4, v6 } = policy.client_prefix;
    let order = |key: &String| {
        let members = pool.order(&Key::parse(key, v4, v6), which.depth);
        members
            .iter()
            .map(|member| member.name.to_string())
            .collect()
    };
    Ok(Placements {
        pool: name,
        orders: which.keys.iter().map(order).collect(),
    })
}

fn listener_status(frontend: &Frontend, snapshot: &Snapshot) -> status::ListenerStatus {
    let state = &frontend.state;
    status::ListenerStatus {
        address: state.address.get().to_string(),
        pool: frontend
            .routing
            .default_pool
            .and_then(|id| Some(snapshot.pool(id)?.name.to_string())),
        routes: frontend.routing.route_count,
        connections_open: state.gate.open() as u64,
        connections_total: state.accepted.load(Relaxed),
        refused: state.refused.tally(),
    }
}

fn pool_status(pool: &Pool) -> status::PoolStatus {
    let (state, times) = (&pool.state, &pool.state.connect_times);
    let seconds = |micros: u64| micros as f64 / 1e6;
    let members = pool.members.iter().zip(pool.shares());
    let mut status = status::PoolStatus {
        name: pool.name.to_string(),
        balance: pool.policy.balance.name().into(),
        layout: pool.policy.layout.name().into(),
        fingerprint: pool.fingerprint(),
        role: pool.role.map(|role| role.name().into()),
        in_use: pool.member_in_use().map(|member| member.name.to_string()),
        primaries: pool.primaries().map(|m| m.name.to_string()).collect(),
        outage: outage(pool),
        problems: Vec::new(),
        connections_open: state.gate.open() as u64,
        queued: state.gate.waiting() as u64,
        retries: state.retries.load(Relaxed),
        clients_saved: state.saved.load(Relaxed),
        clients_lost: state.lost.load(Relaxed),
        closed: state.closed.tally(),
        connect_time: status::Histogram {
            bounds: ConnectTimes::BOUNDS_MICROS.map(seconds).into(),
            counts: times
                .counts
                .iter()
                .map(|count| count.load(Relaxed))
                .collect(),
            sum_seconds: seconds(times.sum_micros.load(Relaxed)),
        },
        upstreams: members
            .map(|(member, &share)| upstream_status(pool, member, share))
            .collect(),
    };
    status.problems = problems::of_pool(&status);
    status
}

fn outage(pool: &Pool) -> Option<Outage> {
    let any = |holds: fn(&Member) -> bool| pool.members.iter().any(holds);
    let clients = match pool.policy.when_all_down {
        _ if any(Member::is_serving) => return None,
        _ if pool.discovery.is_some() || any(Member::is_awaited) => OutageClients::Waiting,
        WhenAllDown::Try if any(Member::is_last_resort) => OutageClients::Tried,
        _ => OutageClients::Refused,
    };
    let age = |since| clock::now().since(since).as_secs_f64();
    Some(Outage {
        since_seconds: pool.down_since.map(age),
        clients,
        retry_for_seconds: pool.policy.retry_for.map(|span| span.as_secs_f64()),
    })
}

fn upstream_status(pool: &Pool, member: &Member, share: f64) -> status::UpstreamStatus {
    let count = |what| member.state.counts.get(what);
    let (health, reason) = health_status(&member.health);
    let address = |address: &Address| {
        let (health, reason) = health_status(&address.health);
        status::AddressStatus {
            address: address.endpoint().to_string(),
            health,
            reason,
        }
    };
    let taker = |(name, share): &(Arc<str>, f64)| status::Taker {
        upstream: name.to_string(),
        share: *share,
    };
    status::UpstreamStatus {
        name: member.name.to_string(),
        addresses: member.endpoints().map(ToString::to_string).collect(),
        address_health: member.addresses.iter().map(address).collect(),
        health,
        reason,
        since_seconds: clock::now().since(member.since).as_secs_f64(),
        drained: member.drained,
        backup: member.tier.backup,
        priority: member.tier.priority,
        weight: member.weight.as_f64(),
        effective_weight: member.effective_weight.as_f64(),
        share,
        moved_to: pool
            .takers()
            .get(&member.name)
            .into_iter()
            .flatten()
            .map(taker)
            .collect(),
        max_connections: member.max_connections.map(Into::into),
        connections_open: member.state.gate.open() as u64,
        connections_total: count(UpstreamCount::Connections),
        connect_failures: count(UpstreamCount::ConnectFailures),
        bytes_sent: count(UpstreamCount::BytesSent),
        bytes_received: count(UpstreamCount::BytesReceived),
        checks_passed: count(UpstreamCount::ChecksPassed),
        checks_failed: count(UpstreamCount::ChecksFailed),
    }
}

fn health_status(health: &Health) -> (HealthStatus, Option<String>) {
    match health {
        Health::Pending => (HealthStatus::Pending, None),
        Health::Up => (HealthStatus::Up, None),
        Health::Standby => (HealthStatus::Standby, None),
        Health::Down(reason) => (HealthStatus::Down, Some(reason.to_string())),
    }
}
