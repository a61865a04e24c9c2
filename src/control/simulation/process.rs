//! One simulated balancer process: the controller, and the part of the driver that runs probes and
//! look-ups.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use super::file::{self, File, PROBE_SLOTS, Place, TIMEOUT};
use super::health_rules::Histories;
use super::rule::Checked;
use super::schedule::Network;
use super::world::{self, Condition, NAMES, World};
use crate::config::{self, Config, Endpoint, Query};
use crate::control::{
    self, Controller, Effect, Event, Load, LookupFailure, LookupId, Probe, ProbeId, Resolution,
    SavedState, State, Verdict,
};
use crate::pool::{LoadId, Moment, Snapshot};

/// What is around the processes.
pub struct Surroundings {
    pub world: World,
    pub network: Network,
    pub rng: Rng,
    pub now: Moment,
}

impl Surroundings {
    pub fn latency(&mut self, slow: std::ops::Range<u64>) -> u64 {
        match self.network {
            Network::Quick => self.rng.u64(1..10),
            Network::Slow | Network::Lossy => self.rng.u64(slow),
        }
    }
}

pub struct Process {
    pub controller: Controller,
    pub snapshot: Arc<Snapshot>,
    pub histories: Histories,
    pub last_good: [LastGood; NAMES.len()],
    pub answers_taken: usize,
    /// What it has written to `state_dir`.
    pub saved: Option<SavedState>,
    pub probes: HashMap<ProbeId, Probe>,
    pub lookups: HashMap<LookupId, Query>,
    configs: BTreeMap<LoadId, Arc<Config>>,
    results: BTreeMap<(Moment, u64), Report>,
    issued: u64,
}

/// The backends of a name's last good answer. It may be forgotten once no file has the name.
#[derive(Clone, Copy, Default)]
pub struct LastGood {
    pub least: u8,
    pub most: u8,
}

enum Report {
    Probed(ProbeId, Verdict),
    Resolved(LookupId, Result<Resolution, LookupFailure>),
}

pub fn load(file: &File) -> Load {
    let config = config::parse(file.text().as_bytes(), Path::new("lb.toml"));
    let listeners = (0..file::LISTENERS).filter(|&index| file.listeners[index].is_some());
    Load {
        config: Arc::new(config.unwrap_or_else(|refusal| panic!("{refusal}"))),
        listeners: listeners.map(file::listener_address).collect(),
        own: Default::default(),
    }
}

/// As another process would read it.
pub fn sent(state: &State) -> State {
    serde_json::from_slice(&serde_json::to_vec(state).unwrap()).unwrap()
}

impl Process {
    pub fn start(file: &File, inherited: Option<&State>, now: Moment) -> Self {
        let process = control::Process {
            connections: Arc::default(),
            workers: 1,
            probe_slots: PROBE_SLOTS,
            started_at: 0.0,
            is_successor: inherited.is_some(),
        };
        let controller = Controller::new(process, load(file), inherited, now).unwrap();
        Self {
            configs: [(controller.load_id(), controller.config.clone())].into(),
            controller,
            snapshot: Arc::default(),
            histories: Histories::default(),
            last_good: Default::default(),
            answers_taken: 0,
            saved: None,
            probes: HashMap::new(),
            lookups: HashMap::new(),
            results: BTreeMap::new(),
            issued: 0,
        }
    }

    pub fn note_load(&mut self, file: &File) {
        for (name, known) in self.last_good.iter_mut().enumerate() {
            let mut upstreams = file.pools.iter().flat_map(|pool| &pool.upstreams);
            if !upstreams.any(|upstream| upstream.place == Place::Name(name)) {
                known.least = 0;
            }
        }
        let controller = &self.controller;
        self.configs
            .insert(controller.load_id(), controller.config.clone());
    }

    pub fn wake_at(&self, now: Moment) -> Moment {
        let result = self.results.keys().next().map(|(at, _)| *at);
        self.controller
            .wake_at(now)
            .min(result.unwrap_or(Moment::NEVER))
    }

    /// Hands the controller the results that are due, late and cancelled ones too.
    pub fn deliver(&mut self, now: Moment) {
        while let Some(due) = self
            .results
            .first_entry()
            .filter(|entry| entry.key().0 <= now)
        {
            let event = match due.remove() {
                Report::Probed(id, verdict) => {
                    if let Some(probe) = self.probes.remove(&id) {
                        self.histories.probed(&probe, &verdict);
                    }
                    Event::Probed(id, verdict)
                }
                Report::Resolved(lookup, outcome) => {
                    if let Some(query) = self.lookups.remove(&lookup) {
                        self.remember(&query, outcome.as_ref().ok());
                    }
                    Event::Resolved {
                        lookup,
                        outcome,
                        own: Vec::new(),
                    }
                }
            };
            self.controller.handle(event, now);
        }
    }

    fn remember(&mut self, query: &Query, resolution: Option<&Resolution>) {
        let bit = |ip: &IpAddr| {
            let backend = world::backend(&Endpoint::Tcp((*ip, world::PORT).into()));
            1 << ((backend - world::FIXED) % world::BEHIND_A_NAME)
        };
        let merge = |last: &mut u8| {
            let hosts = resolution.iter().flat_map(|r| r.hosts.iter().enumerate());
            let found = hosts.map(|(index, host)| match host.ips.is_empty() {
                true => *last & (1 << index),
                false => host.ips.iter().map(bit).sum(),
            });
            *last = Some(found.sum())
                .filter(|&found| found != 0)
                .unwrap_or(*last);
        };
        let known = &mut self.last_good[world::name_of(query)];
        merge(&mut known.least);
        merge(&mut known.most);
        self.answers_taken += 1;
    }

    /// Carries out an effect that concerns only probes, look-ups or saving, or gives it back.
    pub fn carry_out(
        &mut self,
        effect: Effect,
        around: &mut Surroundings,
    ) -> Checked<Option<Effect>> {
        match effect {
            Effect::Probe(probe) => self.probe(probe, around)?,
            Effect::CancelProbe(id) => _ = self.probes.remove(&id),
            Effect::LookUp(lookup) => {
                let report = Report::Resolved(lookup.id, around.world.resolve(&lookup.query));
                self.report(around.latency(100..2600), report, around.now);
                self.lookups.insert(lookup.id, lookup.query);
            }
            Effect::CancelLookup(id) => _ = self.lookups.remove(&id),
            Effect::Save(Some(save)) => self.saved = Some(save.state),
            other => return Ok(Some(other)),
        }
        Ok(None)
    }

    fn probe(&mut self, probe: Probe, around: &mut Surroundings) -> Checked {
        let file = self.configs[&probe.check.load].clone();
        let config = &file.pools[probe.check.pool];
        let endpoint = &probe.target.endpoint;
        let verdict = around
            .world
            .verdict(endpoint, &probe.kind, config.health.role);
        let took = match around.world.condition(endpoint) {
            Condition::Silent => TIMEOUT,
            _ => around.latency(50..TIMEOUT),
        };
        let lossy = around.network == Network::Lossy && around.rng.u32(..3) == 0;
        let outcome = match lossy.then(|| around.rng.u32(..3)) {
            None => Some((took, verdict)),
            Some(0) => Some((around.rng.u64(TIMEOUT..4000), verdict)),
            Some(1) => Some((1, Verdict::Inconclusive("no descriptors".into()))),
            Some(_) => None,
        };
        if let Some((took, verdict)) = outcome {
            self.report(took, Report::Probed(probe.id, verdict), around.now);
        }
        self.histories.started(
            &probe,
            &self.probes,
            config.health.check.is_some(),
            around.now,
        )?;
        self.probes.insert(probe.id, probe);
        Ok(())
    }

    fn report(&mut self, after: u64, report: Report, now: Moment) {
        self.issued += 1;
        self.results
            .insert((now.plus_millis(after), self.issued), report);
    }
}
