//! One upstream, as a snapshot sees it. Its name decides its keys, and its addresses have health.

use std::num::NonZeroU32;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::health::Health;
use super::moment::{Moment, Version};
use super::state::{AddressState, UpstreamState};
use crate::config::{Endpoint, Timeout, Upstream};
use crate::ring::Weight;

#[derive(Clone)]
pub struct Member {
    pub name: Arc<str>,
    pub state: Arc<UpstreamState>,
    /// In the order in which they are tried. Empty while its name has not resolved.
    pub addresses: Box<[Address]>,
    /// Its name in DNS, if it has one.
    pub host: Option<Arc<str>>,
    pub discovered: bool,
    pub weight: Weight,
    /// Below `weight` during slow start.
    pub effective_weight: Weight,
    pub tier: Tier,
    pub max_connections: Option<NonZeroU32>,
    /// That of its best address.
    pub health: Health,
    /// When `health` last changed.
    pub since: Moment,
    /// It is not checked yet, and its keys have no other home, so their clients wait for it.
    pub holds_keys: bool,
    /// When it last began to serve.
    pub serving_from: Version,
    pub drained: bool,
    pub ramp: Ramp,
}

#[derive(Clone)]
pub struct Address {
    pub state: Arc<AddressState>,
    pub health: Health,
    /// It is down and its name is gone from DNS, so it is not even a last resort.
    pub barred: bool,
    /// It is up as the primary, but has passed no check since another server claimed that role.
    pub in_doubt: bool,
    /// When it last went down.
    pub ejected_at: Version,
    /// Connections from before this are to be closed.
    pub closed_at: Version,
}

impl Address {
    pub fn endpoint(&self) -> &Endpoint {
        &self.state.endpoint
    }
}

/// The lowest tier with a member up takes the traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tier {
    pub backup: bool,
    /// The upstream's, or its SRV record's.
    pub priority: u16,
}

impl Tier {
    /// For SRV records, the best that they may be in.
    pub fn of(upstream: &Upstream) -> Self {
        Self {
            backup: upstream.backup,
            priority: upstream.priority,
        }
    }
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
    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.addresses.iter().map(Address::endpoint)
    }

    /// Whether the operator wants it to take new connections, whatever its health.
    pub fn is_enabled(&self) -> bool {
        !self.drained && self.weight > Weight::ZERO
    }

    pub fn is_serving(&self) -> bool {
        self.is_enabled() && self.health == Health::Up
    }

    /// Whether it would serve, but for a first check or look-up.
    pub fn is_awaited(&self) -> bool {
        self.is_enabled() && self.health == Health::Pending
    }

    /// Whether `when_all_down = "try"` may send it a client.
    pub fn is_last_resort(&self) -> bool {
        self.is_enabled() && self.health.is_down() && self.addresses.iter().any(|a| !a.barred)
    }

    pub fn is_ramping(&self) -> bool {
        matches!(self.ramp, Ramp::Since(_))
    }

    /// Brings `ramp` and `effective_weight` up to `now`.
    pub fn advance_ramp(&mut self, slow_start: Timeout, now: Moment) {
        self.effective_weight = self.weight;
        if !self.is_enabled() || !matches!(self.health, Health::Up | Health::Pending) {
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
