//! What is remembered of a pool's upstreams from one snapshot to the next, and the members that
//! follow from it.

use std::collections::{HashMap, HashSet};

use super::checks::Checks;
use super::version::{PoolVersion, Upstream};
use crate::pool::{Discovery, Health, Member, Moment, Ramp, Tier, UpstreamId, Version};

#[derive(Default)]
pub struct Standings {
    pub drained: HashSet<UpstreamId>,
    /// As of the last snapshot.
    pub last: HashMap<UpstreamId, Standing>,
    /// The best tier that served in it.
    pub serving_tier: Option<Tier>,
    pub discovery_holds_keys: bool,
    /// Since when no member has been up and in service.
    pub down_since: Option<Moment>,
}

#[derive(Clone)]
pub struct Standing {
    pub health: Health,
    pub since: Moment,
    pub ramp: Ramp,
    pub serving: bool,
    pub holds_keys: bool,
    pub serving_from: Version,
}

impl Standings {
    /// The members of the next snapshot, and the look-up that may bring more.
    pub fn advance(
        &mut self,
        version: &PoolVersion,
        checks: &Checks,
        now: Moment,
    ) -> (Vec<Member>, Option<Discovery>) {
        let staying = version.upstreams.iter().map(|u| self.last.get(&u.state.id));
        let all_stay = staying.flatten().filter(|last| last.serving).count()
            == self.last.values().filter(|last| last.serving).count();
        // Until a newcomer has passed, its keys may as well stay where they are, if they can.
        let homes = self.serving_tier.filter(|_| all_stay);
        let is_homeless = |tier: Tier| homes.is_none_or(|homes| homes > tier);

        let slow_start = version.settings.config.policy.slow_start;
        let member = |upstream: &Upstream| {
            let mut member = self.member(upstream, checks, now);
            member.holds_keys =
                member.is_awaited() && (member.holds_keys || is_homeless(member.tier));
            member.advance_ramp(slow_start, now);
            member
        };
        let members: Vec<_> = version.upstreams.iter().map(member).collect();
        let best = version.undiscovered.iter().map(|(_, tier)| *tier).min();
        let discovery = best.map(|tier| Discovery {
            tier,
            holds_keys: self.discovery_holds_keys || is_homeless(tier),
        });

        let serving = members.iter().filter(|member| member.is_serving());
        self.serving_tier = serving.map(|member| member.tier).min();
        self.discovery_holds_keys = discovery.is_some_and(|discovery| discovery.holds_keys);
        self.last = members.iter().map(|m| (m.state.id, m.into())).collect();
        let undecided = discovery.is_some() || members.iter().any(Member::is_awaited);
        self.down_since = match self.serving_tier {
            Some(_) => None,
            None if undecided => self.down_since,
            None => self.down_since.or(Some(now)),
        };
        (members, discovery)
    }

    fn member(&self, upstream: &Upstream, checks: &Checks, now: Moment) -> Member {
        let (listed, health) = (&upstream.listed, upstream.health(checks));
        let last = self.last.get(&upstream.state.id);
        let addresses = upstream.addresses.iter();
        Member {
            name: listed.name.clone(),
            state: upstream.state.clone(),
            addresses: addresses.map(|&id| checks[id].for_snapshot()).collect(),
            host: listed.host.clone(),
            discovered: listed.discovered,
            weight: listed.weight,
            effective_weight: listed.weight,
            tier: listed.tier,
            max_connections: listed.max_connections,
            since: last
                .filter(|last| last.health.is_like(&health))
                .map_or(now, |last| last.since),
            health,
            holds_keys: last.is_some_and(|last| last.serving || last.holds_keys),
            serving_from: last
                .filter(|last| last.serving)
                .map_or(checks.version, |last| last.serving_from),
            drained: self.drained.contains(&upstream.state.id),
            ramp: match (last, self.serving_tier) {
                (Some(last), _) => last.ramp,
                (None, Some(_)) => Ramp::Owed,
                // Where nobody serves yet, there is nobody to take keys from slowly.
                (None, None) => Ramp::Over,
            },
        }
    }
}

impl From<&Member> for Standing {
    fn from(member: &Member) -> Self {
        Self {
            health: member.health.clone(),
            since: member.since,
            ramp: member.ramp,
            serving: member.is_serving(),
            holds_keys: member.holds_keys,
            serving_from: member.serving_from,
        }
    }
}
