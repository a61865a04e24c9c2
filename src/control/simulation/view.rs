//! What the model makes of a snapshot, without the help of the code under test.

use std::net::IpAddr;

use super::file::{LISTENERS, ROUTED_NAME, listener_address};
use super::schedule::{CLIENTS, Visitor};
use crate::pool::{Frontend, Health, Member, Pool, Ramp, Route, RouteKey, Snapshot};
use crate::ring::{Key, Node, Ring};

impl Visitor {
    pub fn ip(self) -> IpAddr {
        [198, 51, 100, self.client].into()
    }

    pub fn key(self) -> Key {
        Key::address(self.ip(), 32, 128)
    }

    pub fn frontend(self, snapshot: &Snapshot) -> Option<&Frontend> {
        let address = listener_address(self.listener);
        let mut frontends = snapshot.frontends.iter();
        frontends
            .find(|frontend| *frontend.state.address.get() == address)
            .map(|found| &**found)
    }

    pub fn route(self, snapshot: &Snapshot) -> Option<Route<'_>> {
        let frontend = self.frontend(snapshot)?;
        let name = (self.named && frontend.needs_hello).then(|| Key::name(ROUTED_NAME.as_bytes()));
        let key = RouteKey {
            client: self.ip(),
            name: name.as_ref(),
            alpn: &[],
            protocol: None,
        };
        snapshot.route(frontend, key)
    }

    /// Enough to cover every listener and route, with several keys.
    pub fn samples() -> impl Iterator<Item = Self> {
        (0..CLIENTS).map(|client| Self {
            listener: usize::from(client) % LISTENERS,
            client,
            named: client % 4 > 1,
        })
    }
}

pub fn pool_named<'a>(snapshot: &'a Snapshot, name: &str) -> Option<&'a Pool> {
    let found = snapshot.pools.iter().find(|pool| &*pool.name == name);
    found.map(|pool| &**pool)
}

pub fn member_named<'a>(pool: &'a Pool, name: &str) -> Option<&'a Member> {
    pool.members.iter().find(|member| &*member.name == name)
}

pub fn is_enabled(member: &Member) -> bool {
    !member.drained && member.weight.thousandths() > 0
}

pub fn serves(member: &Member) -> bool {
    is_enabled(member) && member.addresses.iter().any(|a| a.health == Health::Up)
}

pub fn is_pending(member: &Member) -> bool {
    is_enabled(member) && member.health == Health::Pending
}

/// Who owns `key` on a ring of the best tier of those members that `counts` takes.
pub fn owner<'a>(
    pool: &'a Pool,
    key: &Key,
    counts: impl Fn(&Member) -> bool,
) -> Option<&'a Member> {
    let members = || pool.members.iter().filter(|member| counts(member));
    let tier = members().map(|member| member.tier).min()?;
    let members: Vec<_> = members().filter(|member| member.tier == tier).collect();
    let nodes = members
        .iter()
        .map(|m| Node::new(m.name.clone(), m.effective_weight));
    let (layout, points) = pool.policy.ring_shape();
    let ring = Ring::new(layout, points, nodes.collect()).unwrap();
    Some(members[ring.owner(key.as_bytes())?])
}

/// How much of a state to compare.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// All that status shows.
    Everything,
    /// The same, without the names of pools and upstreams.
    Nameless,
    /// What does not depend on the past.
    Settled,
}

/// One line for each fact that an operator or a client can observe.
pub fn observe(snapshot: &Snapshot, detail: Detail) -> Vec<String> {
    let mut lines = Vec::new();
    for pool in &snapshot.pools {
        let remembers = detail == Detail::Settled && !pool.policy.failback;
        for member in &pool.members {
            let addresses =
                Vec::from_iter(member.addresses.iter().map(|a| (a.endpoint(), &a.health)));
            let (weight, tier, limit) = (member.weight, member.tier, member.max_connections);
            let mut line = format!(
                "{addresses:?} {weight} {tier:?} {limit:?} drained={}",
                member.drained
            );
            if detail != Detail::Nameless {
                line = format!("{} {}: {line}", pool.name, member.name);
            }
            if !remembers {
                line += &format!(" in use={}", pool.is_chosen(member));
            }
            if detail == Detail::Settled {
                line += &format!(" effective={}", member.effective_weight);
            } else {
                let ramp = Some(member.ramp).filter(|ramp| matches!(ramp, Ramp::Since(_)));
                let ramp = ramp.filter(|_| member.effective_weight < member.weight);
                let (since, open) = (member.since, member.state.gate.open());
                line += &format!(" {:?} {since:?} {ramp:?} open={open}", member.health);
            }
            lines.push(line);
        }
        if detail != Detail::Nameless && !remembers && !pool.is_ramping() {
            for visitor in Visitor::samples().take(4) {
                let order = Vec::from_iter(pool.order(&visitor.key(), 3).iter().map(|m| &m.name));
                lines.push(format!(
                    "{} places {} on {order:?}",
                    pool.name, visitor.client
                ));
            }
        }
        if detail == Detail::Everything {
            lines.push(format!("{} down since {:?}", pool.name, pool.down_since));
        }
    }
    lines.sort();
    lines
}

/// The lines that only one of the two has.
pub fn difference(before: &[String], after: &[String]) -> Option<String> {
    let only = |one: &[String], other: &[String]| {
        let lines = one.iter().filter(|line| !other.contains(line));
        String::from_iter(lines.map(|line| format!("\n  {line}")))
    };
    let (gone, new) = (only(before, after), only(after, before));
    (!gone.is_empty() || !new.is_empty()).then(|| format!("{gone}\nbecame{new}"))
}
