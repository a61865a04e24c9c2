//! One upstream, as a snapshot sees it.

use std::num::NonZeroU32;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Health, Moment, UpstreamState};
use crate::config::{Endpoint, Timeout};
use crate::ring::Weight;

#[derive(Clone)]
pub struct Member {
    pub state: Arc<UpstreamState>,
    /// Tried in order. Empty while its name has not resolved.
    pub endpoints: Arc<[Endpoint]>,
    /// Its name in DNS, if it has one.
    pub host: Option<Arc<str>>,
    pub weight: Weight,
    /// Below `weight` during slow start.
    pub effective_weight: Weight,
    pub tier: Tier,
    pub max_connections: Option<NonZeroU32>,
    pub health: Health,
    /// When `health` last changed.
    pub since: Moment,
    pub drained: bool,
    pub ramp: Ramp,
}

/// The lowest tier with a member up takes the traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tier {
    pub backup: bool,
    /// From an SRV record.
    pub priority: u16,
}

/// Where a member is in its slow start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ramp {
    Over,
    /// It begins once the member takes traffic.
    Owed,
    Since(Moment),
}

impl Member {
    pub fn name(&self) -> &Arc<str> {
        &self.state.name
    }

    /// Whether the operator wants it to take new connections, whatever its health.
    pub fn is_enabled(&self) -> bool {
        !self.drained && self.weight > Weight::ZERO
    }

    pub fn is_serving(&self) -> bool {
        self.is_enabled() && self.health == Health::Up
    }

    pub fn is_ramping(&self) -> bool {
        matches!(self.ramp, Ramp::Since(_))
    }

    /// Brings `ramp` and `effective_weight` up to `now`.
    pub fn advance_ramp(&mut self, slow_start: Timeout, now: Moment) {
        self.effective_weight = self.weight;
        if !self.is_enabled() || matches!(self.health, Health::Down(_)) {
            self.ramp = Ramp::Owed;
        }
        let began = match self.ramp {
            Ramp::Owed if self.is_serving() => now,
            Ramp::Since(began) => began,
            Ramp::Over | Ramp::Owed => return,
        };
        let elapsed = now.since(began);
        let Some(span) = slow_start.filter(|&span| elapsed < span) else {
            self.ramp = Ramp::Over;
            return;
        };
        let ramped = f64::from(self.weight.thousandths()) * elapsed.div_duration_f64(span);
        self.effective_weight = Weight::from_thousandths((ramped as u32).max(1));
        self.ramp = Ramp::Since(began);
    }
}
