//! One address of an upstream: its health, and which probe it needs next.

use std::sync::Arc;
use std::time::Duration;

use super::health::HealthTracker;
use super::probe::{CheckId, ProbeId, ProbeKind, Target, Verdict};
use crate::config;
use crate::pool::{
    self, AddressState, ClientFailure, Health, Moment, UpstreamCount, UpstreamState, Version,
};

/// Clients may be waiting for a first check, so one that could not be made is soon tried again.
const FIRST_CHECK_RETRY: Duration = Duration::from_millis(250);

/// How one file checks one pool.
pub struct Check {
    pub id: CheckId,
    pub settings: config::Health,
}

impl Check {
    /// Whether a verdict of this check holds for `other` too.
    pub fn answers_for(&self, other: &Self) -> bool {
        let asks = |check: &Self| (check.settings.check.is_some(), check.settings.role);
        asks(self) == asks(other)
    }
}

pub struct Address {
    pub state: Arc<AddressState>,
    pub upstream: Arc<UpstreamState>,
    pub target: Arc<Target>,
    pub check: Arc<Check>,
    pub tracker: HealthTracker,
    /// DNS has denied the name that it came from.
    pub denied: bool,
    pub ejected_at: Version,
    pub closed_at: Version,
    pub step: Step,
    pub next_check: Moment,
    /// A failed client has asked for a probe out of turn.
    pub extra: Option<Extra>,
    /// Clients get one such probe in an interval.
    pub extra_allowed: Moment,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Waiting(Moment),
    Queued,
    Running(ProbeId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extra {
    Check,
    Confirm,
}

impl Address {
    pub fn for_snapshot(&self) -> pool::Address {
        pool::Address {
            state: self.state.clone(),
            health: self.tracker.health.clone(),
            barred: self.is_barred(),
            in_doubt: self.tracker.in_doubt,
            ejected_at: self.ejected_at,
            closed_at: self.closed_at,
        }
    }

    /// Its name is gone, and its server is not known to have stayed. Whatever answers there next
    /// may be a stranger.
    fn is_barred(&self) -> bool {
        self.denied && !self.tracker.health.is_sound()
    }

    /// Whether clients use one port, and the check another.
    pub fn checks_other_port(&self) -> bool {
        let port = self.target.health_port.or(self.check.settings.port);
        port.is_some() && !self.target.endpoint.uses_client_port()
    }

    /// Each address has its own moment within the interval, whenever the process began or the
    /// file was loaded. Multiples of the golden ratio spread any number of them evenly.
    pub fn next_turn(&self, now: Moment) -> Moment {
        let interval = Moment::millis(Some(self.check.settings.interval)).max(1);
        let fraction = (self.state.id.0 as f64 * 0.618_033_988_749_895).fract();
        let offset = (fraction * interval as f64) as u64;
        now.plus_millis(interval - (now.0 + offset) % interval)
    }

    pub fn next_probe(&mut self, now: Moment) -> Option<ProbeKind> {
        let extra = self.extra.take_if(|_| self.extra_allowed <= now);
        if extra.is_some() {
            self.extra_allowed = now.plus(self.check.settings.interval);
        }
        if extra == Some(Extra::Confirm) {
            return self
                .tracker
                .confirmation(&self.state)
                .map(ProbeKind::Confirm);
        }
        if self.next_check <= now {
            self.next_check = self.next_turn(now);
        } else if extra.is_none() {
            return None;
        }
        Some(self.tracker.next_check(self.checks_other_port()))
    }

    pub fn checked(&mut self, verdict: Verdict, now: Moment) {
        let verdict = match verdict {
            Verdict::Passed | Verdict::Standby if self.is_barred() => {
                Verdict::Failed("something answers there, but its name is gone from DNS".into())
            }
            verdict => verdict,
        };
        let (settings, counts) = (&self.check.settings, &self.upstream.counts);
        let was_up = self.tracker.health == Health::Up;
        match verdict {
            Verdict::Standby => {
                counts.add(UpstreamCount::ChecksPassed, 1);
                self.tracker.standby(now);
                self.state.set_failed_connects(0);
            }
            Verdict::Passed => {
                counts.add(UpstreamCount::ChecksPassed, 1);
                self.tracker.passed(settings, now);
                // A check of another port says nothing of the one where clients fail.
                if !was_up || !self.checks_other_port() {
                    self.state.set_failed_connects(0);
                }
            }
            Verdict::Failed(reason) => {
                counts.add(UpstreamCount::ChecksFailed, 1);
                let failed = self.state.failed_connects();
                self.tracker.failed(reason.into(), failed, settings, now);
            }
            Verdict::Inconclusive(_) if self.tracker.health == Health::Pending => {
                self.next_check = now.plus(FIRST_CHECK_RETRY);
            }
            Verdict::Inconclusive(_) => {}
        }
    }

    pub fn client_failed(&mut self, failure: ClientFailure, now: Moment) {
        let counts = self.check.settings.check.is_some() && self.state.is_judged_by_clients();
        if !counts || self.tracker.health != Health::Up {
            return;
        }
        match failure {
            ClientFailure::Connect(reason) => {
                let (failed, settings) = (self.state.failed_connects(), &self.check.settings);
                self.tracker.connect_failed(reason, failed, settings, now);
                if self.extra_allowed <= now {
                    self.extra.get_or_insert(Extra::Check);
                }
            }
            ClientFailure::Early(failure) => {
                self.tracker.failed_early(failure, &self.state, now);
                self.extra = Some(Extra::Confirm);
            }
        }
    }
}
