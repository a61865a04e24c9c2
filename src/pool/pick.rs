//! The choice of an upstream for one client, under the pool's limits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::placement::Stage;
use super::{Lease, Pool, UpstreamState};
use crate::config::Balance;
use crate::ring::Key;

/// Searches within `load_factor` before giving it up. Another worker can take the place that one
/// search counted on; a place that is missing every time is on an upstream already tried.
const BOUNDED_SEARCHES: usize = 4;

pub enum Pick {
    Placed {
        /// An index into [`Pool::members`].
        member: usize,
        lease: Lease,
        /// Its key's owner was too busy.
        displaced: bool,
    },
    /// Every upstream that could serve is full, or not yet checked.
    Wait,
    Nowhere,
}

impl Pool {
    /// Takes a place on the best upstream for `key` that is not among those `tried`.
    pub fn pick(&self, key: &Key, tried: &[Arc<UpstreamState>]) -> Pick {
        let untried = |index: usize| {
            let state = &self.members[index].state;
            !tried.iter().any(|other| Arc::ptr_eq(other, state))
        };
        for stage in &self.stages {
            if stage.last_resort && self.awaits_check {
                break;
            }
            if let Some(first) = self.choose(stage, key, untried) {
                return self.place(stage, key, first, untried);
            }
        }
        match self.awaits_check {
            true => Pick::Wait,
            false => Pick::Nowhere,
        }
    }

    fn place(
        &self,
        stage: &Stage,
        key: &Key,
        first: usize,
        untried: impl Fn(usize) -> bool,
    ) -> Pick {
        self.state.gate.enter();
        let mut searches = self.policy.load_factor.map_or(0, |_| BOUNDED_SEARCHES);
        let mut candidate = Some(first);
        loop {
            let limit = |index| self.limit(stage, index, searches > 0);
            if let Some(member) = candidate
                && self.members[member].state.gate.try_enter(limit(member))
            {
                return Pick::Placed {
                    member,
                    lease: Lease(self.members[member].state.clone()),
                    displaced: member != first,
                };
            }
            let has_room = |i| untried(i) && self.members[i].state.gate.open() < limit(i);
            candidate = self.choose(stage, key, has_room);
            if candidate.is_none() {
                if searches == 0 {
                    self.state.gate.back_out();
                    return Pick::Wait;
                }
                searches -= 1;
            }
        }
    }

    /// How many connections a member may hold, the one being placed included.
    fn limit(&self, stage: &Stage, index: usize, bounded: bool) -> usize {
        let member = &self.members[index];
        let hard = member
            .max_connections
            .map_or(usize::MAX, |max| max.get() as usize);
        let Some(factor) = self.policy.load_factor.filter(|_| bounded) else {
            return hard;
        };
        let weight = u128::from(member.effective_weight.thousandths());
        let allowed = u128::from(factor) * self.state.gate.open() as u128 * weight;
        let fair = allowed.div_ceil(1000 * u128::from(stage.rotation.total()));
        hard.min(usize::try_from(fair).unwrap_or(usize::MAX))
    }

    fn choose(&self, stage: &Stage, key: &Key, accept: impl Fn(usize) -> bool) -> Option<usize> {
        let next_turn = || stage.rotation.at(self.state.turn.fetch_add(1, Relaxed));
        let acceptable_from = |start| {
            let (before, after) = stage.members.split_at(start);
            after.iter().chain(before).copied().filter(|&i| accept(i))
        };
        match self.policy.balance {
            Balance::ClientIp | Balance::Sni => stage.ring.find(key.as_bytes(), &accept),
            Balance::RoundRobin => {
                // Passing on to the next turn keeps the others' weights in proportion.
                let mut turns = (0..4).map(|_| stage.members[next_turn()]);
                turns
                    .find(|&i| accept(i))
                    .or_else(|| acceptable_from(next_turn()).next())
            }
            Balance::LeastConnections => {
                let load = |index: usize| {
                    let member = &self.members[index];
                    let weight = u128::from(member.effective_weight.thousandths());
                    (index, member.state.gate.open() as u128, weight)
                };
                let loads = acceptable_from(next_turn()).map(load);
                let least = loads.min_by(|a, b| (a.1 * b.2).cmp(&(b.1 * a.2)));
                least.map(|(index, ..)| index)
            }
        }
    }
}
