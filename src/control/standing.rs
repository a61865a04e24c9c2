//! What is remembered of a pool's upstreams from one snapshot to the next, and the members that
//! follow from it.

use foldhash::{HashMap, HashSet};

use super::checks::Checks;
use super::in_use::Choice;
use super::version::{PoolVersion, Upstream};
use crate::pool::{Discovery, Health, Member, Moment, Ramp, Tier, UpstreamId, Version};

#[derive(Default)]
pub struct Standings {
    pub drained: HashSet<UpstreamId>,
    /// As of the last snapshot.
    pub last: HashMap<UpstreamId, Standing>,
    pub discovery_holds_keys: bool,
    pub choice: Choice,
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
        let slow_start = version.settings.config.policy.slow_start;
        let served = self.last.values().filter(|last| last.serving).count();
        let member = |upstream| self.member(upstream, served > 0, checks, now);
        let mut members: Vec<_> = version.upstreams.iter().map(member).collect();

        // Until a newcomer has passed, its keys may as well stay where they are, if they can.
        let has_served = |m: &&Member| self.last.get(&m.state.id).is_some_and(|last| last.serving);
        let staying = || members.iter().filter(has_served);
        let homes = staying().filter(|m| m.is_serving()).map(|m| m.tier).min();
        let homes = homes.filter(|_| staying().count() == served);
        let is_homeless = |tier: Tier| homes.is_none_or(|homes| homes > tier);
        for member in &mut members {
            member.holds_keys =
                member.is_awaited() && (member.holds_keys || is_homeless(member.tier));
            member.advance_ramp(slow_start, now);
        }
        let best = version.undiscovered.iter().map(|(_, tier)| *tier).min();
        let discovery = best.map(|tier| Discovery {
            tier,
            holds_keys: self.discovery_holds_keys || is_homeless(tier),
        });

        self.discovery_holds_keys = discovery.is_some_and(|discovery| discovery.holds_keys);
        self.last = members.iter().map(|m| (m.state.id, m.into())).collect();
        let undecided = discovery.is_some() || members.iter().any(Member::is_awaited);
        if members.iter().any(Member::is_serving) {
            self.down_since = None;
        } else if !undecided {
            self.down_since.get_or_insert(now);
        }
        (members, discovery)
    }

    /// For a pool that follows the primary. When one server changes, the others may have too, and
    /// their last verdicts must not delay a takeover or pass for a second primary.
    pub fn recheck_others(&self, version: &PoolVersion, checks: &mut Checks, now: Moment) {
        let has_turned = |upstream: &&Upstream| {
            let last = self.last.get(&upstream.state.id).map(|last| &last.health);
            last.is_some_and(|last| {
                *last != Health::Pending && !last.is_like(&upstream.health(checks))
            })
        };
        let (turned, others): (Vec<_>, Vec<_>) = version.upstreams.iter().partition(has_turned);
        let has_rival = turned
            .iter()
            .any(|upstream| upstream.health(checks) == Health::Up);
        let others = others.iter().filter(|_| !turned.is_empty());
        for &id in others.flat_map(|upstream| &upstream.addresses) {
            if has_rival {
                checks.doubt(id);
            }
            checks.check_now(id, now);
        }
    }

    fn member(
        &self,
        upstream: &Upstream,
        others_serve: bool,
        checks: &Checks,
        now: Moment,
    ) -> Member {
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
            ramp: match last {
                Some(last) => last.ramp,
                None if others_serve => Ramp::Owed,
                // Where nobody serves yet, there is nobody to take keys from slowly.
                None => Ramp::Over,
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
