//! One pool in the control task: its members as they are now, and the monitors that watch them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tracing::error;

use super::lookups::{self, Answers};
use super::monitor::{Monitor, Prober};
use super::narrator::Narrator;
use super::upgrade::format::PoolRecord;
use super::{Events, Unusable, members};
use crate::config::{self, Query};
use crate::net::clock;
use crate::net::own::OwnAddresses;
use crate::pool::{Health, Member, Moment, Pool, PoolState};
use crate::ring;

/// Steps of a slow start.
const RAMP_STEPS: u32 = 50;
const RAMP_STEP_BOUNDS: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(1));

pub struct Roster {
    pub config: config::Pool,
    /// As last built.
    pub pool: Arc<Pool>,
    /// Ahead of `pool` while `changed` is set.
    members: Vec<Member>,
    changed: bool,
    queries: HashSet<Query>,
    own: Arc<OwnAddresses>,
    /// DNS has news for it.
    relist: bool,
    /// By name, so that a drain outlasts a discovered member's absence.
    drained: HashSet<Arc<str>>,
    prober: Option<Arc<Prober>>,
    /// With each, the index of its member.
    monitors: HashMap<Arc<str>, (usize, Monitor)>,
    rebalance_owed: bool,
    built_at: Moment,
}

/// What a new roster carries on from.
pub enum Past<'a> {
    Nothing,
    Running(&'a Roster),
    Inherited(&'a PoolRecord),
}

impl Roster {
    /// Builds the pool, and starts nothing.
    pub fn draft(
        config: &config::Pool,
        past: Past,
        answers: &Answers,
        own: &Arc<OwnAddresses>,
        permits: &Arc<Semaphore>,
    ) -> Result<Self, Unusable> {
        let now = clock::now();
        let old = match past {
            Past::Running(old) => Some(old),
            Past::Nothing | Past::Inherited(_) => None,
        };
        let state = old.map_or_else(
            || PoolState::new(&config.name),
            |old| old.pool.state.clone(),
        );
        let mut members = members::list(
            config,
            &state,
            answers,
            own,
            old.map_or(&[], |old| &old.members),
            now,
        );
        let (mut drained, rebalance_owed) = match past {
            Past::Nothing => (HashSet::new(), false),
            Past::Running(old) => (old.drained.clone(), true),
            Past::Inherited(record) => {
                record.restore(&mut members, config.health.check.is_some());
                (
                    record.drained.iter().cloned().collect(),
                    record.rebalance_owed,
                )
            }
        };
        let queries: HashSet<Query> = lookups::queries(config).cloned().collect();
        if !queries.iter().any(Query::discovers) {
            let names: HashSet<_> = members.iter().map(Member::name).collect();
            drained.retain(|name| names.contains(name));
        }
        let prober = Prober::new(config, old.and_then(|old| old.prober.as_ref()), permits)
            .map_err(|error| Unusable::at(error.setting)(error.reason))?;
        prepare(&mut members, config, &drained, now);
        let pool = Pool::new(
            config.policy,
            prober.is_some(),
            state,
            members.clone(),
            old.map(|old| &*old.pool),
        );
        Ok(Self {
            pool: finish(pool, &members, &queries, answers).map_err(Unusable::at("upstreams"))?,
            config: config.clone(),
            members,
            changed: false,
            queries,
            own: own.clone(),
            relist: false,
            drained,
            prober,
            monitors: HashMap::new(),
            rebalance_owed,
            built_at: now,
        })
    }

    /// Starts the monitors, keeping those of `old` that still fit.
    pub fn start(&mut self, old: Option<Self>, events: &Events) {
        let mut running =
            old.map_or_else(|| std::mem::take(&mut self.monitors), |old| old.monitors);
        let Some(prober) = &self.prober else {
            return;
        };
        for (index, member) in self.members.iter().enumerate() {
            if !member.endpoints.is_empty() {
                let previous = running.remove(member.name()).map(|(_, monitor)| monitor);
                let monitor = Monitor::ensure(previous, member, prober, events);
                self.monitors
                    .insert(member.name().clone(), (index, monitor));
            }
        }
    }

    pub fn judge(&mut self, name: &str, monitor: u64, health: Health) {
        let Some(&(index, _)) = self.monitors.get(name).filter(|(_, m)| m.id == monitor) else {
            return;
        };
        let member = &mut self.members[index];
        if std::mem::discriminant(&member.health) != std::mem::discriminant(&health) {
            member.since = clock::now();
            self.rebalance_owed |= health == Health::Up;
        }
        member.health = health;
        self.changed = true;
    }

    pub fn note_answer(&mut self, query: &Query) {
        self.relist |= self.queries.contains(query);
    }

    /// Returns whether that was a change, or `None` if there is no such member.
    pub fn set_drained(&mut self, name: &str, drained: bool) -> Option<bool> {
        let member = self.members.iter().find(|member| &**member.name() == name);
        let changed = match (drained, member) {
            (true, Some(member)) => self.drained.insert(member.name().clone()),
            (false, _) if self.drained.remove(name) => true,
            (_, member) => member.map(|_| false)?,
        };
        self.changed |= changed;
        self.rebalance_owed |= changed && !drained;
        Some(changed)
    }

    /// Builds the pool anew if anything has changed, and returns the one that it replaces.
    pub fn rebuild(
        &mut self,
        answers: &Answers,
        events: &Events,
        narrator: &Narrator,
    ) -> Option<Arc<Pool>> {
        let (now, pool) = (clock::now(), &self.pool);
        if std::mem::take(&mut self.relist) {
            let members = members::list(
                &self.config,
                &pool.state,
                answers,
                &self.own,
                &self.members,
                now,
            );
            // If the layout refuses what DNS said, the other changes are still published below.
            if let Some(before) = self.build(members, answers, narrator) {
                self.rebalance_owed = true;
                self.start(None, events);
                return Some(before);
            }
        }
        if !(std::mem::take(&mut self.changed) || self.next_ramp_step() <= now) {
            return None;
        }
        self.build(self.members.clone(), answers, narrator)
    }

    /// Makes `members` the pool's and returns the pool as it was, or logs why they cannot be.
    fn build(
        &mut self,
        mut members: Vec<Member>,
        answers: &Answers,
        narrator: &Narrator,
    ) -> Option<Arc<Pool>> {
        self.built_at = clock::now();
        prepare(&mut members, &self.config, &self.drained, self.built_at);
        let built = self.pool.with_members(members.clone());
        match finish(built, &members, &self.queries, answers) {
            Ok(pool) => {
                (self.members, self.changed) = (members, false);
                Some(std::mem::replace(&mut self.pool, pool))
            }
            Err(reason) => {
                let pool = self.config.name.clone();
                narrator.say(move || error!(pool, reason, kept = "previous", "members rejected"));
                None
            }
        }
    }

    pub fn next_ramp_step(&self) -> Moment {
        let ramping = |_: &Duration| self.members.iter().any(Member::is_ramping);
        self.config
            .policy
            .slow_start
            .filter(ramping)
            .map_or(Moment::NEVER, |span| {
                let (shortest, longest) = RAMP_STEP_BOUNDS;
                self.built_at
                    .plus((span / RAMP_STEPS).clamp(shortest, longest))
            })
    }

    /// The time to spread a rebalance over, once one is owed and the ring has stopped moving.
    pub fn take_rebalance(&mut self) -> Option<Duration> {
        let over = self
            .config
            .policy
            .rebalance
            .filter(|_| self.rebalance_owed)?;
        self.rebalance_owed = self.pool.awaits_check || self.members.iter().any(Member::is_ramping);
        (!self.rebalance_owed).then_some(over)
    }

    pub fn record(&self) -> PoolRecord {
        PoolRecord::new(
            &self.config.name,
            &self.members,
            &self.drained,
            self.rebalance_owed,
        )
    }
}

fn prepare(
    members: &mut [Member],
    config: &config::Pool,
    drained: &HashSet<Arc<str>>,
    now: Moment,
) {
    for member in members {
        member.drained = drained.contains(member.name());
        member.advance_ramp(config.policy.slow_start, now);
    }
}

fn finish(
    built: Result<Pool, ring::Error>,
    members: &[Member],
    queries: &HashSet<Query>,
    answers: &Answers,
) -> Result<Arc<Pool>, String> {
    let mut pool = built.map_err(|error| match error.node() {
        Some(index) => format!("`{}`: {error}", members[index].name()),
        None => error.to_string(),
    })?;
    pool.awaits_check |= queries.iter().any(|query| !answers.contains_key(query));
    Ok(Arc::new(pool))
}
