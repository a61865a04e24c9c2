//! What each address's probes and clients have shown, and whether its health agrees.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use super::file::{CROWD, FALL, INTERVAL, PROBE_SLOTS, RISE, TIMEOUT};
use super::rule::{Checked, ensure};
use super::view::{member_named, pool_named};
use crate::control::{Probe, ProbeId, ProbeKind, Verdict};
use crate::pool::{Address, AddressId, Health, Moment, Snapshot};

/// The most passes that bring an address back.
const LONGEST_RISE: u32 = 8;
/// Between two probes of one address, if the first is lost and the second waits for a slot.
const LONGEST_PAUSE: u64 = INTERVAL + 2 * (3 * TIMEOUT + 1000);

#[derive(Clone, Default)]
pub struct History {
    /// As last seen in a snapshot.
    seen: Option<Health>,
    pub has_passed: bool,
    verdicts: u32,
    standby: bool,
    /// The latest verdicts in a row that were alike.
    passes: u32,
    failures: u32,
    /// Since a connect or a check succeeded.
    pub failed_connects: u32,
    /// Since it last served a client.
    pub saved_clients: BTreeSet<IpAddr>,
    pub ever_hung_up: bool,
    confirmed: bool,
    started: Option<Moment>,
}

#[derive(Default)]
pub struct Histories(HashMap<AddressId, History>);

impl Histories {
    pub fn of(&mut self, address: AddressId) -> &mut History {
        self.0.entry(address).or_default()
    }

    pub fn started(
        &mut self,
        probe: &Probe,
        running: &HashMap<ProbeId, Probe>,
        is_checked: bool,
        now: Moment,
    ) -> Checked {
        let (id, target) = (probe.id.address, &probe.target);
        ensure!(
            Health,
            is_checked,
            "{target:?} is probed, though checks are off"
        );
        ensure!(
            Health,
            running.len() < PROBE_SLOTS,
            "more probes run than there are slots"
        );
        ensure!(
            Health,
            running.keys().all(|other| other.address != id),
            "two probes of {target:?} run"
        );
        let history = self.of(id);
        if matches!(probe.kind, ProbeKind::Confirm(_)) {
            ensure!(
                Health,
                history.ever_hung_up,
                "{target:?} is a suspect, though it failed nobody"
            );
        }
        history.started = Some(now);
        Ok(())
    }

    pub fn probed(&mut self, probe: &Probe, verdict: &Verdict) {
        let history = self.of(probe.id.address);
        match verdict {
            Verdict::Inconclusive(_) => return,
            _ if matches!(probe.kind, ProbeKind::Confirm(_)) => {
                history.confirmed = matches!(verdict, Verdict::Failed(_));
                return;
            }
            Verdict::Failed(_) => (history.passes, history.failures) = (0, history.failures + 1),
            Verdict::Standby => {
                (history.passes, history.failures, history.failed_connects) = (0, 0, 0)
            }
            Verdict::Passed => {
                (history.passes, history.failures) = (history.passes + 1, 0);
                (history.has_passed, history.failed_connects) = (true, 0);
            }
        }
        history.standby = *verdict == Verdict::Standby;
        history.verdicts += 1;
    }

    /// Takes over what `old` knew of the addresses that both processes have.
    pub fn inherit(&mut self, old: &Self, before: &Snapshot, after: &Snapshot, now: Moment) {
        for pool in after
            .pools
            .iter()
            .filter(|pool| pool.check_timeout.is_some())
        {
            for member in &pool.members {
                let was = pool_named(before, &pool.name).filter(|was| was.role == pool.role);
                let was = was.and_then(|pool| member_named(pool, &member.name));
                for address in &member.addresses {
                    let same = |a: &&Address| {
                        a.endpoint() == address.endpoint() && a.health == address.health
                    };
                    let named = was.and_then(|was| was.addresses.iter().find(same));
                    let history = self.of(address.state.id);
                    match named.and_then(|was| old.0.get(&was.state.id)) {
                        Some(known) if known.verdicts > 0 => *history = known.clone(),
                        _ => history.take_on_trust(address, before, old),
                    }
                    (history.started, history.seen) = (Some(now), Some(address.health.clone()));
                    history.saved_clients.clear();
                }
            }
        }
    }

    pub fn check(&mut self, snapshot: &Snapshot) -> Checked {
        for pool in snapshot
            .pools
            .iter()
            .filter(|pool| pool.check_timeout.is_some())
        {
            for address in pool.members.iter().flat_map(|member| &member.addresses) {
                self.of(address.state.id).check(address)?;
            }
        }
        Ok(())
    }

    /// No address goes without probes, and a first check waits for no other pool.
    pub fn check_pace(
        &mut self,
        snapshot: &Snapshot,
        running: &HashMap<ProbeId, Probe>,
        now: Moment,
    ) -> Checked {
        let outside_crowd = running.values().filter(|p| p.target.pool != CROWD).count();
        let checked = snapshot
            .pools
            .iter()
            .filter(|pool| pool.check_timeout.is_some());
        for pool in checked.filter(|pool| &*pool.name != CROWD) {
            for address in pool.members.iter().flat_map(|member| &member.addresses) {
                let (history, endpoint) = (self.of(address.state.id), address.endpoint());
                let unasked = address.health == Health::Pending && history.started.is_none();
                ensure!(
                    Health,
                    !unasked || outside_crowd >= 3,
                    "the first check of {endpoint} has to wait"
                );
                let pause = now.0 - history.started.get_or_insert(now).0;
                ensure!(
                    Health,
                    pause <= LONGEST_PAUSE,
                    "{endpoint} has had no probe for {pause} ms"
                );
            }
        }
        Ok(())
    }
}

impl History {
    /// For a renamed upstream or pool: the old process must have seen that address pass.
    fn take_on_trust(&mut self, address: &Address, before: &Snapshot, old: &Histories) {
        let members = before.pools.iter().flat_map(|pool| &pool.members);
        let same = members
            .flat_map(|m| &m.addresses)
            .filter(|a| a.endpoint() == address.endpoint());
        let mut known = same.filter_map(|was| old.0.get(&was.state.id)).peekable();
        if known.peek().is_some() {
            *self = Self {
                has_passed: self.has_passed || known.any(|history| history.has_passed),
                verdicts: UNKNOWN_PAST,
                ever_hung_up: true,
                ..Self::default()
            };
        }
    }

    fn check(&mut self, address: &Address) -> Checked {
        let (health, endpoint) = (&address.health, address.endpoint());
        let was = self.seen.replace(health.clone()).unwrap_or(Health::Pending);
        let (passes, failures) = (self.passes, self.failures);
        let is_first = was == Health::Pending;
        ensure!(
            Health,
            *health != Health::Up || self.has_passed,
            "{endpoint} is up without a check"
        );
        ensure!(
            Health,
            *health != Health::Pending || self.verdicts == 0 || self.verdicts == UNKNOWN_PAST,
            "{endpoint} is pending after a check"
        );
        ensure!(
            Health,
            failures < FALL || health.is_down(),
            "{endpoint} is not down after {failures} failures"
        );
        ensure!(
            Health,
            !self.standby || *health == Health::Standby,
            "{endpoint} is not on standby"
        );
        if !was.is_like(health) && self.verdicts < UNKNOWN_PAST {
            let has_cause = match health {
                Health::Up => passes >= RISE || (passes > 0 && !was.is_down()),
                Health::Down(_) if is_first => self.verdicts > passes,
                Health::Down(_) => {
                    failures + self.failed_connects >= FALL
                        || self.saved_clients.len() >= 3
                        || self.confirmed
                }
                Health::Standby => self.standby || is_first,
                Health::Pending => false,
            };
            ensure!(
                Health,
                has_cause || (is_first && self.verdicts > 1),
                "{endpoint} went from {was:?} to {health:?} without cause"
            );
        }
        if health.is_down() && !was.is_down() && !is_first {
            (self.passes, self.confirmed) = (0, false);
        }
        let rise = if self.ever_hung_up {
            LONGEST_RISE
        } else {
            RISE
        };
        ensure!(
            Health,
            self.passes < rise || *health == Health::Up,
            "{endpoint} is {health:?} after {passes} passes"
        );
        Ok(())
    }
}

/// As a count of verdicts, it says that the model does not know the earlier ones.
const UNKNOWN_PAST: u32 = 1 << 20;
