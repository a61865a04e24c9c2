//! Every address's health, and when to probe it next.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::address::{Address, Check, Step};
use super::event::{Effect, Notice};
use super::health::HealthTracker;
use super::probe::{Probe, ProbeId, ProbeKind, Target, Verdict};
use super::probe_queue::{Lane, ProbeQueue};
use crate::pool::{
    AddressId, AddressState, ClientFailure, Health, Moment, PoolId, UpstreamState, Version,
};

/// A probe that has not reported this long after its steps' timeouts is taken for lost.
const LOST_AFTER: Duration = Duration::from_secs(1);
/// The check, and a service test that may take twice as long.
const MOST_TIMEOUTS: u32 = 3;
struct Running {
    lane: Lane,
    confirms: bool,
    lost_at: Moment,
}

pub struct Checks {
    addresses: HashMap<AddressId, Address>,
    due: BTreeSet<(Moment, AddressId)>,
    queue: ProbeQueue,
    running: HashMap<ProbeId, Running>,
    deadlines: BTreeSet<(Moment, ProbeId)>,
    issued: u64,
    /// The pools in which an address's health, or its reason, has changed.
    pub changed: BTreeSet<PoolId>,
    /// That of the next snapshot.
    pub version: Version,
    effects: Vec<Effect>,
}

impl Checks {
    pub fn new(slots: usize) -> Self {
        Self {
            addresses: HashMap::default(),
            due: BTreeSet::new(),
            queue: ProbeQueue::new(slots),
            running: HashMap::default(),
            deadlines: BTreeSet::new(),
            issued: 0,
            changed: BTreeSet::new(),
            version: Version(1),
            effects: Vec::new(),
        }
    }

    pub fn add(
        &mut self,
        state: Arc<AddressState>,
        upstream: Arc<UpstreamState>,
        target: Target,
        check: Arc<Check>,
        now: Moment,
    ) -> AddressId {
        let (health, next_check) = match check.settings.check {
            Some(_) => (Health::Pending, now),
            None => (Health::Up, Moment::NEVER),
        };
        let id = state.id;
        let address = Address {
            state,
            upstream,
            target: Arc::new(target),
            check,
            tracker: HealthTracker::new(health, now),
            denied: false,
            ejected_at: Version::default(),
            closed_at: Version::default(),
            step: Step::Waiting(Moment::NEVER),
            next_check,
            extra: None,
            extra_allowed: now,
        };
        self.addresses.insert(id, address);
        self.schedule(id);
        id
    }

    /// Follows a reload. The verdict stands, and so does the run towards `rise` or `fall`.
    pub fn update(&mut self, id: AddressId, target: Target, check: Arc<Check>, now: Moment) {
        let Some(address) = self.addresses.get_mut(&id) else {
            return;
        };
        let differs = address.check.settings != check.settings && check.settings.check.is_some();
        (address.target, address.check) = (Arc::new(target), check);
        if !differs {
            return;
        }
        if address.tracker.health != Health::Pending {
            address.next_check = address.next_turn(now);
        } else {
            address.next_check = now;
            self.cancel(id);
        }
        self.schedule(id);
    }

    /// For `close_when_down`: if the address has just been ejected, its connections are to close.
    pub fn close_if_ejected(&mut self, id: AddressId) {
        if let Some(address) = self
            .addresses
            .get_mut(&id)
            .filter(|a| a.ejected_at == self.version)
        {
            address.closed_at = self.version;
        }
    }

    /// Has the address checked out of turn. Returns whether it has checks.
    pub fn check_now(&mut self, id: AddressId, now: Moment) -> bool {
        let address = self.addresses.get_mut(&id);
        let checked = address.filter(|address| address.check.settings.check.is_some());
        let is_checked = checked.map(|address| address.next_check = now).is_some();
        self.schedule(id);
        is_checked
    }

    /// Another server has claimed the role that this one had at its last check.
    pub fn doubt(&mut self, id: AddressId) {
        if let Some(Address { tracker, .. }) = self.addresses.get_mut(&id) {
            tracker.in_doubt = tracker.health == Health::Up;
        }
    }

    pub fn set_denied(&mut self, id: AddressId, denied: bool) {
        if let Some(address) = self.addresses.get_mut(&id) {
            address.denied = denied;
        }
    }

    pub fn remove(&mut self, id: AddressId) {
        self.cancel(id);
        if let Some(Step::Waiting(at)) = self.addresses.remove(&id).map(|address| address.step) {
            self.due.remove(&(at, id));
        }
    }

    /// Takes the verdict of another process, which has closed what its ejections called for.
    pub fn restore(&mut self, id: AddressId, tracker: HealthTracker, failed: u32, now: Moment) {
        let Some(address) = self.addresses.get_mut(&id) else {
            return;
        };
        if address.check.settings.check.is_none() || tracker.health == Health::Pending {
            return;
        }
        address.state.set_failed_connects(failed);
        address.next_check = address.next_turn(now);
        address.tracker = tracker;
        (address.ejected_at, address.closed_at) = Default::default();
        self.cancel(id);
        self.schedule(id);
    }

    pub fn probed(&mut self, probe: ProbeId, verdict: Verdict, now: Moment) {
        let Some(running) = self.finish(probe) else {
            return;
        };
        if let (Verdict::Inconclusive(reason), Some(Address { target, .. })) =
            (&verdict, self.addresses.get(&probe.address))
        {
            self.effects.push(Effect::Log(Notice::CheckNotMade {
                pool: target.pool.clone(),
                upstream: target.upstream.clone(),
                reason: reason.clone(),
            }));
        }
        self.judge(probe.address, |address| match verdict {
            Verdict::Failed(reason) if running.confirms => {
                (address.tracker).confirmed(reason.into(), &address.state, now);
            }
            _ if running.confirms => {}
            verdict => address.checked(verdict, now),
        });
    }

    pub fn client_failed(&mut self, id: AddressId, failure: ClientFailure, now: Moment) {
        self.judge(id, |address| address.client_failed(failure, now));
    }

    /// Lets `learn` change an address's health, and sees to what follows from that.
    fn judge(&mut self, id: AddressId, learn: impl FnOnce(&mut Address)) {
        let Some(address) = self.addresses.get_mut(&id) else {
            return;
        };
        let (before, was_in_doubt) = (address.tracker.health.clone(), address.tracker.in_doubt);
        learn(address);
        let after = &address.tracker.health;
        if *after != before || address.tracker.in_doubt != was_in_doubt {
            self.changed.insert(address.upstream.pool.id);
            if before == Health::Up && after.is_down() {
                address.ejected_at = self.version;
            }
        }
        self.schedule(id);
    }

    /// Starts the probes that are due, as far as there are slots.
    pub fn poll(&mut self, now: Moment, effects: &mut Vec<Effect>) {
        while let Some(&(_, probe)) = self.deadlines.first().filter(|(at, _)| *at <= now) {
            self.effects.push(Effect::CancelProbe(probe));
            self.probed(probe, Verdict::Inconclusive("it did not end".into()), now);
        }
        while let Some(&(at, id)) = self.due.first().filter(|(at, _)| *at <= now) {
            self.due.remove(&(at, id));
            if let Some(address) = self.addresses.get_mut(&id) {
                address.step = Step::Queued;
                let lane = Lane::new(address.upstream.pool.id, &address.tracker.health);
                self.queue.push(lane, id);
            }
        }
        while let Some((lane, id)) = self.queue.pop() {
            if self.start(lane, id, now).is_none() {
                self.queue.finish(lane);
                self.schedule(id);
            }
        }
        effects.append(&mut self.effects);
    }

    pub fn wake_at(&self) -> Moment {
        let due = self.due.first().map(|(at, _)| *at);
        let lost = self.deadlines.first().map(|(at, _)| *at);
        due.into_iter().chain(lost).min().unwrap_or(Moment::NEVER)
    }

    /// `None` if the address has left, or no longer needs the probe.
    fn start(&mut self, lane: Lane, id: AddressId, now: Moment) -> Option<()> {
        let address = self.addresses.get_mut(&id)?;
        address.step = Step::Waiting(Moment::NEVER);
        let kind = address.next_probe(now)?;
        self.issued += 1;
        let probe = ProbeId {
            address: id,
            serial: self.issued,
        };
        address.step = Step::Running(probe);
        let longest = address.check.settings.timeout * MOST_TIMEOUTS + LOST_AFTER;
        let running = Running {
            lane,
            confirms: matches!(kind, ProbeKind::Confirm(_)),
            lost_at: now.plus(longest),
        };
        self.deadlines.insert((running.lost_at, probe));
        self.running.insert(probe, running);
        self.effects.push(Effect::Probe(Probe {
            id: probe,
            check: address.check.id,
            target: address.target.clone(),
            kind,
        }));
        Some(())
    }

    fn finish(&mut self, probe: ProbeId) -> Option<Running> {
        let running = self.running.remove(&probe)?;
        self.deadlines.remove(&(running.lost_at, probe));
        self.queue.finish(running.lane);
        if let Some(address) = self.addresses.get_mut(&probe.address) {
            address.step = Step::Waiting(Moment::NEVER);
        }
        Some(running)
    }

    fn cancel(&mut self, id: AddressId) {
        if let Some(Step::Running(probe)) = self.addresses.get(&id).map(|address| address.step) {
            self.finish(probe);
            self.effects.push(Effect::CancelProbe(probe));
        }
    }

    fn schedule(&mut self, id: AddressId) {
        let Some(address) = self.addresses.get_mut(&id) else {
            return;
        };
        let Step::Waiting(earlier) = address.step else {
            return;
        };
        let extra = address.extra.map(|_| address.extra_allowed);
        let at = address.next_check.min(extra.unwrap_or(Moment::NEVER));
        address.step = Step::Waiting(at);
        self.due.remove(&(earlier, id));
        if at != Moment::NEVER {
            self.due.insert((at, id));
        }
    }
}

impl std::ops::Index<AddressId> for Checks {
    type Output = Address;

    fn index(&self, id: AddressId) -> &Address {
        &self.addresses[&id]
    }
}
