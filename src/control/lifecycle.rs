//! The process's way from its first checks to its exit, and what may change meanwhile.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::event::{Declined, Effect, Notice, RequestId};
use crate::config::Config;
use crate::pool::Moment;

/// How often the count of open connections is read while they drain.
const DRAIN_POLL: Duration = Duration::from_millis(10);
/// What sending a connection to the new process may take.
const TRANSFER_TIME: Duration = Duration::from_secs(2);

/// The state as operators see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    Starting,
    Running,
    Draining,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifecycle {
    /// The first checks are under way.
    Starting,
    /// The same, while the process that this one is to replace serves.
    Succeeding,
    /// That process is sending its connections.
    TakingOver,
    /// It has committed, and the next poll puts this one in service.
    TookOver,
    Running(Upgrade),
    /// Told to stop, but accepting for `shutdown_delay`.
    Lingering {
        until: Moment,
        upgrade: Upgrade,
    },
    Draining {
        until: Moment,
        upgrade: Upgrade,
    },
    /// Another process has the listeners.
    Replaced {
        until: Moment,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upgrade {
    None,
    /// It begins once the reload before it is in effect.
    Queued(Option<RequestId>),
    /// The new process is reading and warming the file.
    Preparing(Option<RequestId>),
    /// This is the new process, and the old one still has connections to send.
    Receiving,
}

impl Lifecycle {
    pub fn phase(self) -> Phase {
        match self {
            Self::Starting | Self::Succeeding | Self::TakingOver | Self::TookOver => {
                Phase::Starting
            }
            // The service goes on, so a late `/readyz` must not have a standby take over.
            Self::Running(_) | Self::Replaced { .. } => Phase::Running,
            Self::Lingering { .. } | Self::Draining { .. } => Phase::Draining,
        }
    }

    pub fn upgrade(&mut self) -> Option<&mut Upgrade> {
        match self {
            Self::Running(upgrade)
            | Self::Lingering { upgrade, .. }
            | Self::Draining { upgrade, .. } => Some(upgrade),
            _ => None,
        }
    }

    /// Whether it is this process's turn to tell the log how the pools change.
    pub fn is_in_service(self) -> bool {
        self.phase() != Phase::Starting && !matches!(self, Self::Replaced { .. })
    }

    /// Whether it is this process's turn to write to `state_dir`.
    pub fn owns_state(self) -> bool {
        !matches!(
            self,
            Self::Succeeding | Self::TakingOver | Self::Replaced { .. }
        )
    }

    /// A change made during an upgrade would be lost with this process.
    pub fn check_not_upgrading(self) -> Result<(), Declined> {
        match self {
            Self::Running(Upgrade::Queued(_) | Upgrade::Preparing(_))
            | Self::Succeeding
            | Self::TakingOver
            | Self::TookOver
            | Self::Replaced { .. } => Err(Declined("an upgrade is under way".into())),
            _ => Ok(()),
        }
    }

    pub fn check_may_reload(self) -> Result<(), Declined> {
        match self.phase() {
            Phase::Draining => Err(Declined("the balancer is stopping".into())),
            _ => self.check_not_upgrading(),
        }
    }

    pub fn request_upgrade(&mut self, request: Option<RequestId>) -> Result<(), &'static str> {
        match (self.phase(), self) {
            (_, Self::Running(upgrade @ Upgrade::None)) => {
                *upgrade = Upgrade::Queued(request);
                Ok(())
            }
            (Phase::Starting, _) => Err("the balancer is still starting"),
            (Phase::Running, _) => Err("an upgrade is under way"),
            (Phase::Draining, _) => Err("the balancer is stopping"),
        }
    }

    /// Ends the upgrade that this process began, and returns who asked for it.
    pub fn end_upgrade(&mut self) -> Option<RequestId> {
        let upgrade = self.upgrade()?;
        let (Upgrade::Queued(request) | Upgrade::Preparing(request)) = *upgrade else {
            return None;
        };
        *upgrade = Upgrade::None;
        request
    }

    /// A first signal begins the drain, and a second one ends it.
    pub fn stop(&mut self, config: &Config, now: Moment, effects: &mut Vec<Effect>) {
        let upgrade = match *self {
            Self::Starting => Upgrade::None,
            Self::Running(upgrade) => upgrade,
            _ => return effects.push(Effect::Abort),
        };
        let delay = config.shutdown_delay;
        if !delay.is_zero() {
            effects.push(Effect::Log(Notice::Stopping { delay }));
        }
        let until = now.plus(delay);
        *self = Self::Lingering { until, upgrade };
        effects.push(Effect::Stopping);
    }

    pub fn handed_over(&mut self, connections: bool, config: &Config, now: Moment) {
        let mut until = drain_deadline(config, now);
        if connections {
            until = until.max(now.plus(longest_step(config)).plus(TRANSFER_TIME));
        }
        *self = Self::Replaced { until };
    }

    /// Takes the steps that are due. `warm` says whether the first checks are over.
    pub fn advance(
        &mut self,
        warm: bool,
        open: usize,
        config: &Config,
        now: Moment,
    ) -> Option<Effect> {
        let (next, effect) = match *self {
            Self::Starting if warm => (Self::Running(Upgrade::None), Effect::Ready),
            Self::Succeeding if warm => (Self::TakingOver, Effect::Warm),
            Self::TookOver => (Self::Running(Upgrade::Receiving), Effect::Ready),
            Self::Lingering { until, upgrade } if until <= now => {
                let until = drain_deadline(config, now);
                (Self::Draining { until, upgrade }, Effect::CloseListeners)
            }
            Self::Draining { until, .. } | Self::Replaced { until }
                if until <= now || open == 0 =>
            {
                (*self, Effect::Exit)
            }
            _ => return None,
        };
        *self = next;
        Some(effect)
    }

    pub fn wake_at(self, now: Moment) -> Moment {
        match self {
            Self::Lingering { until, .. } => until,
            Self::Draining { .. } | Self::Replaced { .. } => now.plus(DRAIN_POLL),
            _ => Moment::NEVER,
        }
    }
}

fn drain_deadline(config: &Config, now: Moment) -> Moment {
    now.plus_millis(Moment::millis(config.shutdown_timeout))
}

/// The longest that a client's hello or connects may take, of those that have a timeout.
fn longest_step(config: &Config) -> Duration {
    let hellos = config.listeners.iter().filter_map(|l| l.hello_timeout);
    let policies = config.pools.iter().map(|pool| &pool.policy);
    let connects =
        policies.filter_map(|p| Some(p.connect_timeout?.saturating_mul(p.attempts.get())));
    hellos.chain(connects).max().unwrap_or_default()
}
