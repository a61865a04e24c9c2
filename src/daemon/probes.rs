//! The tasks that run probes and look-ups.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::inputs::{Input, Inputs};
use crate::config;
use crate::control::{Lookup, LookupId, Probe, ProbeId, ProbeKind, Verdict};
use crate::dns::Resolver;
use crate::health::Checker;
use crate::pool::LoadId;
use crate::proxy::fault;

/// How long database checks may hold up the exit.
const LAST_CHECKS: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct PoolCheck {
    pub checker: Checker,
    pub is_database: bool,
}

#[derive(Default)]
pub struct Probes {
    /// Each pool's, for each load that may still have members in service.
    checkers: BTreeMap<LoadId, Vec<PoolCheck>>,
    /// These run to their end even if their probe is cancelled.
    database_checks: TaskTracker,
    tasks: HashMap<ProbeId, AbortOnDropHandle<()>>,
}

impl Probes {
    pub fn add_checkers(&mut self, load: LoadId, checkers: Vec<PoolCheck>) {
        self.checkers.insert(load, checkers);
    }

    /// For when the latest load is wholly in effect.
    pub fn drop_earlier_checkers(&mut self) {
        self.checkers = self.checkers.pop_last().into_iter().collect();
    }

    pub fn start(&mut self, probe: Probe, inputs: &Inputs) {
        let checkers = self.checkers.get(&probe.check.load);
        let checker = checkers.and_then(|all| all.get(probe.check.pool)).cloned();
        let (id, reports) = (probe.id, inputs.clone());
        let database_checks = self.database_checks.clone();
        let task = async move {
            fault::inject("monitor");
            let verdict = match checker {
                Some(check) if check.is_database => database_checks
                    .spawn(async move { run(&check.checker, &probe).await })
                    .await
                    .unwrap_or_else(|error| Verdict::Inconclusive(error.to_string())),
                Some(check) => run(&check.checker, &probe).await,
                None => Verdict::Inconclusive("its check has been replaced".into()),
            };
            reports.send(Input::Probed(id, verdict));
        };
        self.tasks.insert(id, inputs.spawn("health monitor", task));
    }

    pub fn end(&mut self, id: ProbeId) {
        self.tasks.remove(&id);
    }

    /// For the exit. A database counts a client that leaves halfway as an aborted connection.
    pub async fn finish(self) {
        drop(self.tasks);
        self.database_checks.close();
        let _ = tokio::time::timeout(LAST_CHECKS, self.database_checks.wait()).await;
    }
}

async fn run(checker: &Checker, Probe { target, kind, .. }: &Probe) -> Verdict {
    if let ProbeKind::Confirm(test) = kind {
        return checker.confirm(target, test).await;
    }
    match (checker.check(target).await, kind) {
        (Verdict::Passed, ProbeKind::CheckAndConnect) => checker.connect(target).await,
        (Verdict::Passed, ProbeKind::CheckAndTest(test)) => checker.confirm(target, test).await,
        (verdict, _) => verdict,
    }
}

#[derive(Default)]
pub struct Lookups {
    resolver: Option<(config::Dns, Resolver)>,
    tasks: HashMap<LookupId, AbortOnDropHandle<()>>,
}

impl Lookups {
    pub fn start(&mut self, lookup: Lookup, dns: &config::Dns, inputs: &Inputs) {
        self.resolver
            .take_if(|(settings, _)| settings.servers != dns.servers);
        let fresh = || (dns.clone(), Resolver::new(dns));
        let resolver = self.resolver.get_or_insert_with(fresh).1.clone();
        let (id, reports) = (lookup.id, inputs.clone());
        let task =
            async move { reports.send(Input::Resolved(id, resolver.resolve(&lookup).await)) };
        self.tasks.insert(id, inputs.spawn("DNS task", task));
    }

    pub fn end(&mut self, id: LookupId) {
        self.tasks.remove(&id);
    }
}
