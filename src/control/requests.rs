//! Answers to the control socket and the HTTP endpoints.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::info;

use super::Error;
use super::balancer::Balancer;
use super::handle::{Declined, Placements, Request, Which};
use super::status::{self, HealthStatus, Status};
use crate::config::{self, ClientPrefix};
use crate::logging;
use crate::net::clock;
use crate::pool::{ConnectTimes, Frontend, Health, Member, Pool, Snapshot, UpstreamCount};
use crate::proxy::Command;
use crate::ring::Key;

impl Balancer {
    /// What takes long in a large pool is done on another thread, from a snapshot.
    pub async fn answer(&mut self, request: Request) -> Result<(), Error> {
        let snapshot = self.shared.snapshot.load_full();
        match request {
            Request::Phase(reply) => {
                self.shared.command(|_| Command::Ping).await?;
                let _ = reply.send(Ok(self.life.phase()));
            }
            Request::Status(reply) => {
                let mut status = self.process_status().await?;
                tokio::task::spawn_blocking(move || {
                    status.listeners = snapshot
                        .frontends
                        .iter()
                        .map(|f| listener_status(f, &snapshot))
                        .collect();
                    status.pools = snapshot
                        .pools
                        .iter()
                        .map(|pool| pool_status(pool))
                        .collect();
                    reply.send(Ok(status)).is_ok()
                });
            }
            Request::Which(which, reply) => {
                tokio::task::spawn_blocking(move || reply.send(place(&snapshot, &which)).is_ok());
            }
            Request::Reload(reply) => self.force_reload(Some(reply)).await?,
            Request::Upgrade(reply) => self.begin_upgrade(Some(reply)),
            Request::SetDrained {
                pool,
                upstream,
                drained,
                reply,
            } => {
                let outcome = self.set_drained(&snapshot, pool.as_deref(), &upstream, drained);
                self.publish().await?;
                let _ = reply.send(outcome);
            }
        }
        Ok(())
    }

    async fn process_status(&self) -> Result<Status, Error> {
        let on_workers = self.shared.command(|_| Command::Ping).await?;
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            config: self.options.config.display().to_string(),
            state: self.life.phase(),
            started_at: self.started_at,
            workers: self.shared.workers(),
            tasks: on_workers
                + tokio::runtime::Handle::current()
                    .metrics()
                    .num_alive_tasks(),
            upgrades: self.upgrade.count,
            panics: self.shared.panics.load(Relaxed),
            dropped_log_lines: self.upgrade.earlier_dropped_lines.load(Relaxed)
                + logging::dropped_lines(),
            reloads: self.reloads.clone(),
            listeners: Vec::new(),
            pools: Vec::new(),
        })
    }

    fn set_drained(
        &mut self,
        snapshot: &Snapshot,
        pool: Option<&str>,
        upstream: &str,
        drained: bool,
    ) -> Result<Vec<String>, Declined> {
        self.check_not_upgrading()?;
        let pools = match pool {
            Some(_) => std::slice::from_ref(find_pool(snapshot, pool)?),
            None => &snapshot.pools,
        };
        let mut found = Vec::new();
        for name in pools.iter().map(|pool| &pool.state.name) {
            let roster = self.rosters.get_mut(name);
            let Some(changed) = roster.and_then(|roster| roster.set_drained(upstream, drained))
            else {
                continue;
            };
            found.push(name.clone());
            let (pool, upstream) = (name.clone(), upstream.to_owned());
            match drained {
                _ if !changed => {}
                true => self
                    .narrator
                    .say(move || info!(pool, upstream, "upstream drained")),
                false => self
                    .narrator
                    .say(move || info!(pool, upstream, "upstream enabled")),
            }
        }
        if found.is_empty() {
            let members = pools.iter().flat_map(|pool| &pool.members);
            return Err(unknown(
                "upstream",
                upstream,
                members.map(|member| &**member.name()),
            ));
        }
        Ok(found)
    }
}

fn unknown<'a>(kind: &str, name: &str, known: impl Iterator<Item = &'a str>) -> Declined {
    Declined(match config::suggest(name, known) {
        Some(near) => format!("no {kind} is named `{name}`, did you mean `{near}`?"),
        None => format!("no {kind} is named `{name}`"),
    })
}

fn find_pool<'a>(snapshot: &'a Snapshot, name: Option<&str>) -> Result<&'a Arc<Pool>, Declined> {
    let names = || snapshot.pools.iter().map(|pool| pool.state.name.as_str());
    match (name, &snapshot.pools[..]) {
        (Some(name), _) => snapshot
            .pool(name)
            .ok_or_else(|| unknown("pool", name, names())),
        (None, [only]) => Ok(only),
        (None, _) => {
            let names = super::narrator::some_of(&names().collect::<Vec<_>>(), ", ");
            Err(Declined(format!(
                "there are several pools, so choose one with --pool: {names}"
            )))
        }
    }
}

fn place(snapshot: &Snapshot, which: &Which) -> Result<Placements, Declined> {
    let mut pool = find_pool(snapshot, which.pool.as_deref())?.clone();
    let (name, policy) = (pool.state.name.clone(), pool.policy);
    if !policy.balance.hashes() {
        let balance = policy.balance.name();
        return Err(Declined(format!(
            "pool `{name}` balances by {balance}, so no key has a place"
        )));
    }
    if !which.down.is_empty() {
        let mut members = pool.members.clone();
        for down in &which.down {
            let names = pool.members.iter().map(|member| &**member.name());
            let index = names.clone().position(|name| name == down);
            // Drained, because a pool with all down would still try them.
            members[index.ok_or_else(|| unknown("upstream", down, names))?].drained = true;
        }
        pool = Arc::new(
            pool.with_members(members)
                .map_err(|error| Declined(error.to_string()))?,
        );
    }
    let ClientPrefix { v4, v6 } = policy.client_prefix;
    let order = |key: &String| {
        let members = pool.order(&Key::parse(key, v4, v6), which.depth);
        members
            .iter()
            .map(|member| member.name().to_string())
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
        address: state.address.clone(),
        pool: frontend
            .default_pool
            .map(|index| snapshot.pools[index].state.name.clone()),
        routes: frontend.route_count,
        connections_open: state.gate.open() as u64,
        connections_total: state.accepted.load(Relaxed),
        refused: state.refused.tally(),
    }
}

fn pool_status(pool: &Pool) -> status::PoolStatus {
    let (state, times) = (&pool.state, &pool.state.connect_times);
    let seconds = |micros: u64| micros as f64 / 1e6;
    let members = pool.members.iter().zip(pool.shares());
    status::PoolStatus {
        name: state.name.clone(),
        balance: pool.policy.balance.name().into(),
        layout: pool.policy.layout.name().into(),
        fingerprint: pool.fingerprint(),
        connections_open: state.gate.open() as u64,
        queued: state.gate.waiting() as u64,
        retries: state.retries.load(Relaxed),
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
    }
}

fn upstream_status(pool: &Pool, member: &Member, share: f64) -> status::UpstreamStatus {
    let count = |what| member.state.counts.get(what);
    let (health, reason) = match &member.health {
        Health::Pending => (HealthStatus::Pending, None),
        Health::Up => (HealthStatus::Up, None),
        Health::Down(reason) => (HealthStatus::Down, Some(reason.to_string())),
    };
    let heir = |(name, share): &(Arc<str>, f64)| status::Heir {
        upstream: name.to_string(),
        share: *share,
    };
    status::UpstreamStatus {
        name: member.name().to_string(),
        addresses: member.endpoints.iter().map(ToString::to_string).collect(),
        health,
        reason,
        since_seconds: clock::now().since(member.since).as_secs_f64(),
        drained: member.drained,
        backup: member.tier.backup,
        weight: member.weight.as_f64(),
        effective_weight: member.effective_weight.as_f64(),
        share,
        moved_to: pool
            .heirs()
            .get(member.name())
            .into_iter()
            .flatten()
            .map(heir)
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
