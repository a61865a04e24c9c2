//! Which open connections the operator's rules close: `role`, `close_when_down` and `rebalance`.
//!
//! The answer depends only on the pool and the connection, not on what changed last. So it is safe
//! to ask at any time, and a connection that was still dialling gets the same answer later.

use super::counters::Close;
use super::member::Member;
use super::placement::Pool;
use super::state::{Detour, Lease};
use crate::config::Endpoint;
use crate::ring::Key;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Review {
    Keep,
    Close(Close),
    /// Close it at its turn within the pool's `rebalance`.
    Move,
}

impl Lease {
    /// Whether this very version of the pool chose it.
    pub fn is_from(&self, pool: &Pool) -> bool {
        self.version == pool.version
    }
}

impl Pool {
    /// Whether [`Self::review`] can say anything but [`Review::Keep`].
    pub fn closes_connections(&self) -> bool {
        self.role.is_some() || self.policy.close_when_down || self.policy.rebalance.is_some()
    }

    /// Whether this version may close a connection that the one before it kept, or has ejected
    /// an address on which a client may be waiting.
    pub fn needs_review(&self) -> bool {
        let mut addresses = self.members.iter().flat_map(|member| &member.addresses);
        self.role.is_some()
            || (self.policy.rebalance.is_some() && !self.ramping)
            || addresses.any(|address| address.ejected_at == self.version)
    }

    pub fn review(&self, lease: &Lease, key: impl FnOnce() -> Key) -> Review {
        if !self.closes_connections() {
            return Review::Keep;
        }
        let member = self.member(lease.upstream().id);
        if self.has_lost_role(&lease.address().endpoint) {
            Review::Close(Close::RoleLost)
        } else if self.policy.close_when_down && self.was_ejected(lease, member) {
            Review::Close(Close::UpstreamDown)
        } else if self.policy.rebalance.is_some() && self.has_new_owner(lease, member, &key()) {
            Review::Move
        } else {
            Review::Keep
        }
    }

    /// The key's owner that failed this connection, unless it has been down and up since.
    pub fn passed_over(&self, lease: &Lease) -> Option<&Member> {
        let Some(Detour::Failure(owner)) = lease.detour else {
            return None;
        };
        self.member(owner)
            .filter(|owner| owner.serving_from <= lease.version)
    }

    pub fn has_lost_role(&self, dialled: &Endpoint) -> bool {
        let primary = self.chosen().filter(|_| self.is_exclusive());
        self.is_standby(dialled) || primary.is_some_and(|primary| primary.endpoint != *dialled)
    }

    /// Whether the address that was dialled has gone down since.
    fn was_ejected(&self, lease: &Lease, member: Option<&Member>) -> bool {
        let dialled = &lease.address().endpoint;
        let mut own = member.into_iter().flat_map(|member| &member.addresses);
        let closed_at = match own.find(|address| address.endpoint() == dialled) {
            Some(address) => address.closed_at,
            None => self.closed_at(dialled),
        };
        lease.version < closed_at
    }

    fn has_new_owner(&self, lease: &Lease, member: Option<&Member>, key: &Key) -> bool {
        // Keys keep moving during a slow start, and nobody should have to move twice.
        let Some(owner) = self.owner(key).filter(|_| !self.ramping) else {
            return false;
        };
        let Some(member) = member else {
            return true;
        };
        // A drain lets connections finish, and an ejection is for `close_when_down` to judge.
        if !member.is_serving() || member.state.id == owner.state.id {
            return false;
        }
        match lease.detour {
            Some(Detour::Load) => member.tier != owner.tier,
            _ => self
                .passed_over(lease)
                .is_none_or(|failed| failed.state.id != owner.state.id),
        }
    }
}
