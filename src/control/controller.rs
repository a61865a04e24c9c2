//! The state machine: all that the balancer knows, and what each event does to it.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use super::answer::{LookupFailure, Resolution};
use super::checks::Checks;
use super::commands;
use super::event::{Effect, Event, Load, Notice, Unusable};
use super::handover;
use super::lifecycle::{Lifecycle, Phase, Upgrade};
use super::listeners::Listeners;
use super::lookups::{LookupId, Lookups};
use super::pool::{Context, PoolControl};
use super::pools::{Change, Pools};
use super::records::{PoolRecord, State};
use super::registry::Registry;
use super::reloads::Reloads;
use super::saved::{Save, SavedState};
use crate::config::Config;
use crate::pool::{Gate, LoadId, Moment, Snapshot};

/// What is fixed when the process starts.
pub struct Process {
    /// Counts every accepted connection.
    pub connections: Arc<Gate>,
    pub workers: usize,
    /// How many probes may run at once.
    pub probe_slots: usize,
    /// Unix time.
    pub started_at: f64,
    /// Whether it is to replace another process.
    pub is_successor: bool,
}

pub struct Controller {
    pub config: Arc<Config>,
    pub reloads: Reloads,
    /// Unix time at which the service started, in this process or an earlier one.
    pub started_at: f64,
    pub upgrades: u64,
    load: LoadId,
    lifecycle: Lifecycle,
    listeners: Listeners,
    pools: Pools,
    checks: Checks,
    lookups: Lookups,
    pub(super) registry: Registry,
    pub(super) snapshot: Arc<Snapshot>,
    /// What the driver was last told to save.
    saved: Option<Save>,
    /// The latest load is not in every part of the snapshot yet.
    loading: bool,
    /// When this process's part of the log begins.
    logs_since: Moment,
    /// For the next poll, after its snapshot.
    effects: Vec<Effect>,
}

impl Controller {
    /// `inherited` is what the process that this one replaces knew.
    pub fn new(
        process: Process,
        load: Load,
        inherited: Option<&State>,
        now: Moment,
    ) -> Result<Self, Unusable> {
        let mut controller = Self {
            config: load.config.clone(),
            reloads: Reloads::new(&load.config),
            started_at: process.started_at,
            upgrades: 0,
            load: LoadId::default(),
            lifecycle: match process.is_successor {
                true => Lifecycle::Succeeding,
                false => Lifecycle::Starting,
            },
            listeners: Listeners::default(),
            pools: Pools::default(),
            checks: Checks::new(process.probe_slots),
            lookups: Lookups::default(),
            registry: Registry::new(process.connections, process.workers),
            snapshot: Arc::default(),
            saved: None,
            loading: false,
            logs_since: now,
            effects: Vec::new(),
        };
        if let Some(state) = inherited {
            handover::inherit_answers(state, &load.config, &mut controller.lookups, now)?;
        }
        controller.load(load, now);
        if let Some(state) = inherited {
            controller.inherit(state, now);
        }
        Ok(controller)
    }

    /// Takes up what an earlier run saved. Call it before the first poll.
    pub fn restore(&mut self, saved: &SavedState) {
        self.pools.restore(saved, self.config.dns.hold);
    }

    pub fn handle(&mut self, event: Event, now: Moment) {
        let effects = &mut self.effects;
        match event {
            Event::Saved(content) => match self.lifecycle.check_may_reload() {
                Ok(()) => effects.push(self.reloads.ask(Some(content), None)),
                Err(_) => self.reloads.owed = true,
            },
            Event::Reload(request) => match self.lifecycle.check_may_reload() {
                Ok(()) => effects.push(self.reloads.ask(None, request)),
                Err(declined) => {
                    self.reloads.owed = true;
                    effects.extend(request.map(|request| Effect::Decline(declined, request)));
                }
            },
            Event::Loaded(Ok(load), request) => {
                self.reloads.begin(&self.config, &self.snapshot, request);
                self.load(load, now);
            }
            Event::Loaded(Err(rejection), request) => {
                effects.push(self.reloads.reject(rejection, request));
            }
            Event::Probed(probe, verdict) => self.checks.probed(probe, verdict, now),
            Event::ClientFailed(address, failure) => {
                self.checks.client_failed(address, failure, now);
            }
            Event::Resolved {
                lookup,
                outcome,
                own,
            } => {
                self.lookups.own.extend(own);
                self.resolved(lookup, outcome, now);
            }
            Event::SetDrained {
                pool,
                upstream,
                drained,
                request,
            } => {
                let outcome = self.lifecycle.check_not_upgrading().and_then(|()| {
                    let target = (pool.as_deref(), &*upstream);
                    commands::set_drained(&mut self.pools, target, drained, effects)
                });
                effects.push(commands::answer(outcome, request));
            }
            Event::CheckNow {
                pool,
                upstream,
                request,
            } => {
                let target = (pool.as_deref(), &*upstream);
                let outcome = commands::check_now(&self.pools, target, &mut self.checks, now);
                effects.push(commands::answer(outcome, request));
            }
            Event::Stop => self.lifecycle.stop(&self.config, now, effects),
            Event::Upgrade(request) => {
                if let Err(reason) = self.lifecycle.request_upgrade(request) {
                    effects.push(Effect::UpgradeRefused(reason, request));
                }
            }
            Event::SuccessorReady => self.successor_ready(),
            Event::UpgradeFailed(reason) => {
                effects.push(Effect::UpgradeFailed(reason, self.lifecycle.end_upgrade()));
            }
            Event::HandedOver { connections } => {
                self.lifecycle.handed_over(connections, &self.config, now);
            }
            Event::TookOver { state, own } => {
                self.lookups.own.extend(own);
                self.took_over(state, now);
            }
            Event::PredecessorGone => {
                if let Some(upgrade @ Upgrade::Receiving) = self.lifecycle.upgrade() {
                    *upgrade = Upgrade::None;
                }
            }
        }
    }

    /// What follows from the events so far, and from the time.
    pub fn poll(&mut self, now: Moment) -> Vec<Effect> {
        let (pools, mut context) = self.pools_in_context(now);
        let changes = pools.update(&mut context);
        let is_warm = !self.pools.is_warming();
        let loaded = is_warm && self.loading;
        if loaded {
            self.pools.remove_retired(&mut self.checks);
            self.follow_names(false, now);
        }
        let mut effects = Vec::new();
        if loaded || !changes.is_empty() {
            effects.push(Effect::Publish(self.publish()));
            let pools = changes.iter().map(|change| &change.after);
            let to_review = pools.filter(|pool| pool.needs_review());
            let to_review: Vec<_> = to_review.map(|pool| pool.state.id).collect();
            effects.extend((!to_review.is_empty()).then_some(Effect::Review(to_review)));
        }
        // Before the replies to commands, which wait until it is written.
        effects.extend(self.save(loaded || !changes.is_empty()));
        effects.append(&mut self.effects);
        if loaded {
            self.loading = false;
            effects.extend(self.reloads.finish(&self.config, &self.snapshot));
        }
        if self.lifecycle.is_in_service() {
            self.log_changes(changes, &mut effects);
        }
        self.advance(is_warm, now, &mut effects);
        self.checks.poll(now, &mut effects);
        effects.extend(std::iter::from_fn(|| self.lookups.next(now)).map(Effect::LookUp));
        effects
    }

    /// When to poll again, if no event comes before.
    pub fn wake_at(&self, now: Moment) -> Moment {
        let work = self.checks.wake_at().min(self.lookups.wake_at());
        work.min(self.pools.wake_at())
            .min(self.lifecycle.wake_at(now))
    }

    pub fn phase(&self) -> Phase {
        self.lifecycle.phase()
    }

    /// That of the latest file that was accepted.
    pub fn load_id(&self) -> LoadId {
        self.load
    }

    /// Refuses a file that could not be applied in the present state. It changes nothing.
    pub fn check(&self, config: &Config) -> Result<(), Unusable> {
        self.pools.check(config, &self.lookups, &self.registry)
    }

    /// The addresses in the last good answer for one look-up, or for all.
    pub fn known_addresses(&self, lookup: Option<LookupId>) -> HashSet<SocketAddr> {
        match lookup {
            Some(id) => self
                .lookups
                .get(id)
                .iter()
                .flat_map(|n| n.addresses())
                .collect(),
            None => self.lookups.names().flat_map(|n| n.addresses()).collect(),
        }
    }

    fn pools_in_context(&mut self, now: Moment) -> (&mut Pools, Context<'_>) {
        let context = Context {
            checks: &mut self.checks,
            lookups: &self.lookups,
            registry: &mut self.registry,
            effects: &mut self.effects,
            starting: self.lifecycle == Lifecycle::Starting,
            now,
        };
        (&mut self.pools, context)
    }

    fn load(&mut self, mut load: Load, now: Moment) {
        (self.load, self.loading) = (LoadId(self.load.0 + 1), true);
        self.lookups.own = std::mem::take(&mut load.own);
        let id = self.load;
        let (pools, mut context) = self.pools_in_context(now);
        let pools = pools.load(&load.config, id, &mut context);
        if self.listeners.load(&load, id, &pools, &mut self.registry) {
            self.effects.push(Effect::CountClients);
        }
        self.follow_names(load.config.dns.servers != self.config.dns.servers, now);
        self.config = load.config;
    }

    fn follow_names(&mut self, ask_again: bool, now: Moment) {
        let dropped = self.lookups.follow(self.pools.queries(), ask_again, now);
        self.effects
            .extend(dropped.into_iter().map(Effect::CancelLookup));
    }

    fn resolved(&mut self, id: LookupId, outcome: Result<Resolution, LookupFailure>, now: Moment) {
        let Some(outcome) = self.lookups.record(id, outcome, self.config.dns.hold, now) else {
            return;
        };
        for &pool in &outcome.name.pools {
            self.pools.note_lookup(pool, outcome.new_answer);
        }
        let name = || outcome.name.query.to_string();
        self.effects.extend(outcome.turn.map(|turn| match turn {
            Ok(()) => Effect::Log(Notice::LookupRecovered { name: name() }),
            Err(reason) => Effect::Log(Notice::LookupFailed {
                name: name(),
                reason,
            }),
        }));
    }

    fn publish(&mut self) -> Arc<Snapshot> {
        if self.loading {
            self.listeners.update(&self.pools);
        }
        self.snapshot = Arc::new(Snapshot {
            rerouted: match self.loading {
                true => self.checks.version,
                false => self.snapshot.rerouted,
            },
            frontends: self.listeners.frontends.clone(),
            pools: self.pools.iter().filter_map(|p| p.built.clone()).collect(),
            keepalive: self.config.keepalive,
            log_connections: self.config.log.connections,
        });
        self.checks.version.0 += 1;
        self.snapshot.clone()
    }

    /// During an upgrade the files are the old process's, until it commits.
    fn save(&mut self, has_changed: bool) -> Option<Effect> {
        let folder = (self.config.state_dir.as_ref()).filter(|_| self.lifecycle.owns_state());
        if !has_changed && folder.is_some() == self.saved.is_some() {
            return None;
        }
        let listeners = self.snapshot.frontends.iter();
        let save = folder.map(|folder| Save {
            folder: folder.clone(),
            state: SavedState {
                listeners: listeners
                    .map(|f| f.state.address.get().to_string())
                    .collect(),
                pools: self.pools.iter().map(PoolControl::to_save).collect(),
            },
        });
        (save != self.saved).then(|| {
            self.saved = save.clone();
            Effect::Save(save)
        })
    }

    fn log_changes(&self, changes: Vec<Change>, effects: &mut Vec<Effect>) {
        for change in changes {
            if self.snapshot.pool(change.after.state.id).is_none() {
                continue;
            }
            effects.push(Effect::Log(Notice::PoolChanged {
                before: change.before,
                after: change.after.clone(),
                since: self.logs_since,
            }));
            effects.extend(
                change
                    .warmed
                    .then_some(Effect::Log(Notice::PoolReady(change.after))),
            );
        }
    }

    /// Takes the process's own next steps.
    fn advance(&mut self, is_warm: bool, now: Moment, effects: &mut Vec<Effect>) {
        let open = self.registry.process.open();
        let step = self.lifecycle.advance(is_warm, open, &self.config, now);
        if matches!(step, Some(Effect::Ready)) {
            self.log_start(effects);
        }
        effects.extend(step);
        if self.lifecycle.check_may_reload().is_ok() && std::mem::take(&mut self.reloads.owed) {
            effects.push(self.reloads.ask(None, None));
        }
        if let Lifecycle::Running(Upgrade::Queued(request)) = self.lifecycle
            && !self.reloads.is_pending()
        {
            self.lifecycle = Lifecycle::Running(Upgrade::Preparing(request));
            effects.push(Effect::StartSuccessor(self.state()));
        }
    }

    fn log_start(&self, effects: &mut Vec<Effect>) {
        let first = self
            .snapshot
            .pools_by_name()
            .into_iter()
            .map(|pool| Change {
                before: None,
                after: pool.clone(),
                warmed: true,
            });
        self.log_changes(first.collect(), effects);
    }
}

/// Upgrades.
impl Controller {
    fn state(&self) -> State {
        let record = |pool| PoolRecord::new(pool, &self.checks);
        State {
            started_at: self.started_at,
            upgrades: self.upgrades,
            reloads_applied: self.reloads.applied,
            reloads_rejected: self.reloads.rejected,
            answers: handover::answer_records(&self.lookups, &self.pools),
            pools: self.pools.iter().map(record).collect(),
        }
    }

    fn successor_ready(&mut self) {
        let effect = match self.lifecycle {
            Lifecycle::Running(Upgrade::Preparing(request)) => {
                Effect::HandOver(self.state(), request)
            }
            _ => Effect::UpgradeFailed(
                "the balancer is stopping".into(),
                self.lifecycle.end_upgrade(),
            ),
        };
        self.effects.push(effect);
    }

    fn inherit(&mut self, state: &State, now: Moment) {
        (self.started_at, self.upgrades) = (state.started_at, state.upgrades + 1);
        self.reloads.applied = state.reloads_applied;
        self.reloads.rejected = state.reloads_rejected;
        let (checks, registry) = (&mut self.checks, &mut self.registry);
        let hold = self.config.dns.hold;
        handover::restore_pools(&state.pools, &mut self.pools, (checks, registry), hold, now);
    }

    fn took_over(&mut self, state: Option<State>, now: Moment) {
        if let Some(state) = state {
            // Clients go on where the old process had them, even if this one has heard otherwise.
            let mut changed = handover::restore_answers(&state.answers, &mut self.lookups);
            self.follow_names(!changed.is_empty(), now);
            // Nor do they wait for first checks here of members that already serve there.
            let behind = self.pools.iter().filter(|p| p.relist || p.next.is_some());
            changed.extend(behind.map(|pool| pool.state.id));
            let (pools, mut context) = self.pools_in_context(now);
            for id in changed {
                if let Some(pool) = pools.touch(id) {
                    pool.relist_now(&mut context);
                }
            }
            self.inherit(&state, now);
        }
        self.lifecycle = Lifecycle::TookOver;
    }
}
