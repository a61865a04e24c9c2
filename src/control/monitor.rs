//! One task for each upstream, which probes it and weighs its clients' failed connects.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::{Event, Events, spawn_vital};
use crate::config::{self, Check, Endpoint, ProxyVersion, Source};
use crate::health::{Checker, Target, Verdict};
use crate::net::outbound;
use crate::pool::{ConnectFailure, Health, Judge, Member, UpstreamCount};

/// How a pool's members are probed.
pub struct Prober {
    settings: config::Health,
    via: (Option<ProxyVersion>, Source),
    checker: Checker,
    /// Keeps probes from taking the descriptors that clients need.
    permits: Arc<Semaphore>,
}

impl Prober {
    /// `None` for `check = "none"`. Gives `previous` back if it serves as well.
    pub fn new(
        pool: &config::Pool,
        previous: Option<&Arc<Self>>,
        permits: &Arc<Semaphore>,
    ) -> Result<Option<Arc<Self>>, String> {
        let (settings, via) = (
            pool.health.clone(),
            (pool.policy.send_proxy, pool.policy.source),
        );
        let reads_file = match &settings.check {
            None => return Ok(None),
            Some(Check::Tls(tls) | Check::Https(_, tls)) => tls.ca_file.is_some(),
            Some(_) => false,
        };
        if let Some(same) =
            previous.filter(|old| !reads_file && old.settings == settings && old.via == via)
        {
            return Ok(Some(same.clone()));
        }
        Ok(Some(Arc::new(Self {
            checker: Checker::new(pool).map_err(|error| error.reason)?,
            settings,
            via,
            permits: permits.clone(),
        })))
    }

    async fn probe(&self, member: &Member, traffic_port_too: bool) -> Verdict {
        let _permit = self.permits.acquire().await;
        let mut probes = tokio::task::JoinSet::new();
        let traffic_port_too = traffic_port_too && self.settings.port.is_some();
        let head_start = self.settings.timeout / (2 * member.endpoints.len().max(1) as u32);
        for (index, endpoint) in (0..).zip(member.endpoints.iter()) {
            let checker = self.checker.clone();
            let target = Target {
                pool: member.state.pool.name.to_string(),
                upstream: member.name().clone(),
                endpoint: endpoint.clone(),
                host: member.host.as_deref().map(Into::into),
                health_port: None,
            };
            probes.spawn(async move {
                if index > 0 {
                    tokio::time::sleep(head_start * index).await;
                }
                match checker.check(&target).await {
                    Verdict::Passed if traffic_port_too => (index, checker.connect(&target).await),
                    verdict => (index, verdict),
                }
            });
        }
        let mut verdicts = Vec::new();
        while let Some(finished) = probes.join_next().await {
            match finished {
                Ok((_, Verdict::Passed)) => return Verdict::Passed,
                other => verdicts.extend(other),
            }
        }
        // An address that this machine can never dial must not hide the failure of the others.
        verdicts
            .into_iter()
            .min_by_key(|(index, verdict)| (matches!(verdict, Verdict::Inconclusive(_)), *index))
            .map_or_else(|| Verdict::Failed("no address".into()), |(_, first)| first)
    }
}

/// Stops its task when dropped.
pub struct Monitor {
    pub id: u64,
    endpoints: Arc<[Endpoint]>,
    prober: Arc<Prober>,
    _task: AbortOnDropHandle<()>,
}

impl Monitor {
    /// A monitor for `member`: `previous` if that still fits.
    pub fn ensure(
        previous: Option<Self>,
        member: &Member,
        prober: &Arc<Prober>,
        events: &Events,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let mut member = member.clone();
        match previous {
            // What is known of the old address says nothing of the new one.
            Some(old) if old.endpoints != member.endpoints => member.health = Health::Pending,
            Some(old) if Arc::ptr_eq(&old.prober, prober) => return old,
            _ => {}
        }
        let (id, endpoints) = (NEXT_ID.fetch_add(1, Relaxed), member.endpoints.clone());
        let watch = Watch {
            id,
            judge: Judge::new(&prober.settings, &member.health),
            failed_clients: matches!(member.health, Health::Down(_)),
            member,
            events: events.clone(),
        };
        Self {
            id,
            endpoints,
            prober: prober.clone(),
            _task: spawn_vital("health monitor", events, watch.run(prober.clone())),
        }
    }
}

struct Watch {
    id: u64,
    member: Member,
    judge: Judge,
    /// It may be down because of clients' connects, which a probe of another port cannot clear.
    failed_clients: bool,
    events: Events,
}

impl Watch {
    async fn run(mut self, prober: Arc<Prober>) {
        let (interval, state) = (prober.settings.interval, self.member.state.clone());
        // Multiples of the golden ratio spread any number of monitors evenly over the interval.
        let phase = (self.id as f64 * 0.618_033_988_749_895).fract();
        let mut next = Instant::now() + interval.mul_f64(phase);
        let mut extra_allowed = Instant::now();
        if self.member.health == Health::Pending {
            state.forgive_connects();
            self.probe(&prober).await;
        }
        loop {
            tokio::select! {
                () = sleep_until(next) => {
                    // Whole intervals keep the phase, also after a stall.
                    let missed = next.elapsed().div_duration_f64(interval).floor();
                    next += interval.mul_f64(missed + 1.0);
                }
                failure = state.next_failure() => {
                    self.connect_failed(&failure);
                    if Instant::now() < extra_allowed {
                        continue;
                    }
                    extra_allowed = Instant::now() + interval;
                }
            }
            self.probe(&prober).await;
        }
    }

    async fn probe(&mut self, prober: &Prober) {
        crate::proxy::fault::inject("monitor");
        let member = self.member.clone();
        let state = &member.state;
        let mut probe = Box::pin(prober.probe(&member, self.failed_clients));
        let verdict = loop {
            tokio::select! {
                verdict = &mut probe => break verdict,
                failure = state.next_failure() => self.connect_failed(&failure),
            }
        };
        match verdict {
            Verdict::Passed => {
                state.counts.add(UpstreamCount::ChecksPassed, 1);
                let rose = self.judge.probe_passed();
                if rose || prober.settings.port.is_none() {
                    state.forgive_connects();
                }
                if rose {
                    self.report(Health::Up);
                }
            }
            Verdict::Failed(reason) => {
                state.counts.add(UpstreamCount::ChecksFailed, 1);
                if self.judge.probe_failed(state.failed_connects()) {
                    self.report(Health::Down(reason.into()));
                }
            }
            Verdict::Standby => {}
            Verdict::Inconclusive(reason) => {
                let (pool, upstream) = (&state.pool.name, &*state.name);
                tracing::debug!(pool, upstream, reason, "check not made");
            }
        }
    }

    fn connect_failed(&mut self, failure: &ConnectFailure) {
        if self
            .judge
            .connect_failed(self.member.state.failed_connects())
        {
            self.report(Health::Down(outbound::describe_failure(failure).into()));
        }
    }

    fn report(&mut self, health: Health) {
        self.failed_clients = self.member.state.failed_connects() > 0;
        let _ = self.events.send(Event::Judged {
            upstream: self.member.state.clone(),
            monitor: self.id,
            health,
        });
    }
}
