//! The choice of an upstream for one client, under the pool's limits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::health::Health;
use super::member::{Address, Member};
use super::placement::{InUse, Pool, Stage};
use super::state::{AddressState, Detour, Lease};
use crate::config::Balance;
use crate::ring::Key;

/// Searches within `load_factor` before giving it up. Another worker can take the place that one
/// search counted on; a place that is missing every time is on an upstream already tried.
const BOUNDED_SEARCHES: usize = 4;

pub enum Pick {
    Placed(Lease),
    /// Every upstream that could serve is at its `max_connections`.
    Full,
    /// A first check or look-up will decide. Ask again with the next snapshot.
    Undecided,
    Nowhere,
}

/// One client's search of one stage.
struct Search<'a> {
    pool: &'a Pool,
    stage: &'a Stage,
    key: &'a Key,
    tried: &'a [Arc<AddressState>],
}

impl Pool {
    /// Takes a place on the best address for `key` that is not among those `tried`.
    pub fn pick(&self, key: &Key, tried: &[Arc<AddressState>]) -> Pick {
        if let Some(InUse::Undecided | InUse::Next(_)) = self.in_use {
            return Pick::Undecided;
        }
        for stage in &self.stages {
            if self.awaits_discovery(stage) {
                return Pick::Undecided;
            }
            let search = Search {
                pool: self,
                stage,
                key,
                tried,
            };
            let is_pending = |member: &Member| member.health == Health::Pending;
            match search.choose(|member| is_pending(member) || search.address(member).is_some()) {
                Some(first) if is_pending(first) => return Pick::Undecided,
                Some(first) => return search.place(first),
                None if stage.incomplete => return Pick::Undecided,
                None => {}
            }
        }
        Pick::Nowhere
    }
}

impl<'a> Search<'a> {
    /// The first of a member's addresses that this client may be sent to.
    fn address(&self, member: &'a Member) -> Option<&'a Address> {
        let only = self.pool.chosen().filter(|_| self.pool.is_exclusive());
        member.addresses.iter().find(|address| {
            let tried = |other: &Arc<AddressState>| other.endpoint == *address.endpoint();
            let fit = match self.stage.last_resort {
                true => address.health.is_down() && !address.barred,
                false => {
                    address.health == Health::Up
                        && only.is_none_or(|only| only.endpoint == *address.endpoint())
                }
            };
            fit && !self.tried.iter().any(tried)
        })
    }

    fn place(&self, first: &'a Member) -> Pick {
        let pool = self.pool;
        pool.state.gate.enter();
        let mut searches = pool.policy.load_factor.map_or(0, |_| BOUNDED_SEARCHES);
        let mut candidate = Some(first);
        loop {
            let limit = |member| self.limit(member, searches > 0);
            if let Some(member) = candidate
                && let Some(address) = self.address(member)
                && member.state.gate.try_enter(limit(member))
            {
                let (upstream, address) = (member.state.clone(), address.state.clone());
                let detour = self.detour(first, member);
                return Pick::Placed(Lease::entered(upstream, address, detour, pool.version));
            }
            candidate =
                self.choose(|m| self.address(m).is_some() && m.state.gate.open() < limit(m));
            if candidate.is_none() {
                if searches == 0 {
                    pool.state.gate.back_out();
                    return Pick::Full;
                }
                searches -= 1;
            }
        }
    }

    /// `first` is where the client would have gone if there had been room.
    fn detour(&self, first: &Member, chosen: &Member) -> Option<Detour> {
        if !self.pool.policy.balance.hashes() {
            return None;
        }
        if first.state.id != chosen.state.id {
            return Some(Detour::Load);
        }
        if self.tried.is_empty() {
            return None;
        }
        let owner = self.pool.owner(self.key)?.state.id;
        (owner != chosen.state.id).then_some(Detour::Failure(owner))
    }

    /// How many connections a member may hold, the one being placed included.
    fn limit(&self, member: &Member, bounded: bool) -> usize {
        let hard = member
            .max_connections
            .map_or(usize::MAX, |max| max.get() as usize);
        let Some(factor) = self.pool.policy.load_factor.filter(|_| bounded) else {
            return hard;
        };
        let weight = u128::from(member.effective_weight.thousandths());
        let allowed = u128::from(factor) * self.pool.state.gate.open() as u128 * weight;
        let fair = allowed.div_ceil(1000 * u128::from(self.stage.rotation.total()));
        hard.min(usize::try_from(fair).unwrap_or(usize::MAX))
    }

    /// The member that `balance` prefers among those that `accept` takes.
    fn choose(&self, accept: impl Fn(&'a Member) -> bool) -> Option<&'a Member> {
        let (stage, all) = (self.stage, &self.pool.members);
        let turns = match self.tried {
            [] => &self.pool.state.turn,
            _ => &self.pool.state.retry_turn,
        };
        let next_turn = || stage.rotation.at(turns.fetch_add(1, Relaxed));
        let acceptable_from = |start| {
            let (before, after) = stage.members.split_at(start);
            let in_order = after.iter().chain(before).map(|&index| &all[index]);
            in_order.filter(|member| accept(member))
        };
        match self.pool.policy.balance {
            Balance::ClientIp | Balance::Sni => {
                let found = stage.ring.find(self.key.as_bytes(), |i| accept(&all[i]));
                found.map(|index| &all[index])
            }
            _ if stage.members.is_empty() => None,
            Balance::First => acceptable_from(0).next(),
            Balance::RoundRobin => {
                // Passing on to the next turn keeps the others' weights in proportion.
                let mut turns = (0..4).map(|_| &all[stage.members[next_turn()]]);
                turns
                    .find(|member| accept(member))
                    .or_else(|| acceptable_from(next_turn()).next())
            }
            Balance::LeastConnections => {
                // A newcomer always has the fewest connections. So during its slow start it
                // competes only on its own turns, and on those of members that are no further.
                let turn = next_turn();
                let in_turn = &all[stage.members[turn]];
                let competes = |m: &&Member| !self.pool.ramping || ramped(m) >= ramped(in_turn);
                least_loaded(acceptable_from(turn).filter(competes))
                    .or_else(|| least_loaded(acceptable_from(turn)))
            }
        }
    }
}

fn least_loaded<'a>(members: impl Iterator<Item = &'a Member>) -> Option<&'a Member> {
    let loads = members.map(|member| {
        let weight = u128::from(member.effective_weight.thousandths());
        (member, member.state.gate.open() as u128, weight)
    });
    let least = loads.min_by(|a, b| (a.1 * b.2).cmp(&(b.1 * a.2)));
    least.map(|(member, ..)| member)
}

/// How far a member is in its slow start, in whole percent.
fn ramped(member: &Member) -> u64 {
    u64::from(member.effective_weight.thousandths()) * 100 / u64::from(member.weight.thousandths())
}
