//! A pool at one moment: its members, and the rings that they form.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use super::rotation::Rotation;
use super::survey::Survey;
use super::{Health, Member, PoolState, Tier, UpstreamState};
use crate::config::{Balance, ClientPrefix, Policy, WhenAllDown};
use crate::ring::{self, Key, Layout, Node, Ring, Weight};

/// Bounds the rings of a pool whose SRV records have very many priorities.
const MAX_TIERS: usize = 8;

pub struct Pool {
    pub policy: Policy,
    /// Whether probes watch the members.
    pub checked: bool,
    pub state: Arc<PoolState>,
    pub members: Vec<Member>,
    /// The ring if every member were up and fully ramped, as `ringlb plan` sees it.
    pub(super) planned: Ring,
    /// A client moves to the next stage once it has tried all of one.
    pub(super) stages: Vec<Stage>,
    /// Whether a first check or look-up is still to end. Clients with nowhere to go wait for it.
    pub awaits_check: bool,
    draining: HashSet<Arc<str>>,
    pub(super) survey: OnceLock<Survey>,
}

/// Members that take traffic together.
pub(super) struct Stage {
    /// Lists every member of the pool, with those of other stages down.
    pub ring: Ring,
    pub members: Vec<usize>,
    pub rotation: Rotation,
    /// Its members are not up: they are tried for want of any that is.
    pub last_resort: bool,
}

impl Pool {
    /// Shares ring points with `previous` wherever the layout allows.
    pub fn new(
        policy: Policy,
        checked: bool,
        state: Arc<PoolState>,
        members: Vec<Member>,
        previous: Option<&Pool>,
    ) -> Result<Self, ring::Error> {
        let previous = previous.filter(|old| shape(&old.policy) == shape(&policy));
        let weighted = members.iter().filter(|m| m.weight > Weight::ZERO);
        let first_tier = weighted.map(|m| m.tier).min();
        let as_planned = |m: &Member| {
            Node::new(m.name().clone(), m.weight).with_down(Some(m.tier) != first_tier)
        };
        let nodes = members.iter().map(as_planned).collect();
        let planned = match previous {
            Some(old) => derive(&old.planned, previous, nodes)?,
            None => Ring::new(shape(&policy).0, shape(&policy).1, nodes)?,
        };

        let mut stages = Vec::new();
        for last_resort in [false, true] {
            if last_resort && policy.when_all_down == WhenAllDown::Reject {
                break;
            }
            let fits = |m: &Member| {
                m.is_enabled() && !m.endpoints.is_empty() && (m.health != Health::Up) == last_resort
            };
            let tiers: BTreeSet<Tier> =
                members.iter().filter(|m| fits(m)).map(|m| m.tier).collect();
            for tier in tiers.into_iter().take(MAX_TIERS) {
                let inside = |m: &Member| fits(m) && m.tier == tier;
                let node = |m: &Member| {
                    Node::new(m.name().clone(), m.effective_weight).with_down(!inside(m))
                };
                let ring = derive(&planned, previous, members.iter().map(node).collect())?;
                let indices: Vec<_> = (0..members.len())
                    .filter(|&i| inside(&members[i]))
                    .collect();
                let weights = indices.iter().map(|&i| members[i].effective_weight);
                stages.push(Stage {
                    ring,
                    rotation: Rotation::new(weights.map(|weight| weight.thousandths())),
                    members: indices,
                    last_resort,
                });
            }
        }
        let pending = |m: &Member| m.is_enabled() && m.health == Health::Pending;
        let draining = members.iter().filter(|m| !m.is_enabled());
        Ok(Self {
            draining: draining.map(|m| m.name().clone()).collect(),
            awaits_check: members.iter().any(pending),
            policy,
            checked,
            state,
            members,
            planned,
            stages,
            survey: OnceLock::new(),
        })
    }

    pub fn key(&self, client: IpAddr, server_name: Option<&Key>) -> Key {
        let ClientPrefix { v4, v6 } = self.policy.client_prefix;
        match server_name {
            Some(name) if self.policy.balance == Balance::Sni => name.clone(),
            _ => Key::address(client, v4, v6),
        }
    }

    /// The member that is up and owns `key`, load aside.
    pub fn owner(&self, key: &Key) -> Option<&Member> {
        let stage = self.stages.first().filter(|stage| !stage.last_resort)?;
        Some(&self.members[stage.ring.owner(key.as_bytes())?])
    }

    /// The first `depth` members in the failover order of `key`.
    pub fn order(&self, key: &Key, depth: usize) -> Vec<&Member> {
        let last_resort = self.stages.first().is_some_and(|stage| stage.last_resort);
        let stages = self.stages.iter().filter(|s| s.last_resort == last_resort);
        let order = stages.flat_map(|stage| match depth {
            1 => Vec::from_iter(stage.ring.owner(key.as_bytes())),
            _ => stage.ring.order(key.as_bytes()),
        });
        order
            .take(depth)
            .map(|index| &self.members[index])
            .collect()
    }

    /// Whether `upstream` is listed, but drained or at weight 0.
    pub fn is_draining(&self, upstream: &UpstreamState) -> bool {
        self.draining.contains(&upstream.name)
    }

    /// The same pool with other members.
    pub fn with_members(&self, members: Vec<Member>) -> Result<Self, ring::Error> {
        Self::new(
            self.policy,
            self.checked,
            self.state.clone(),
            members,
            Some(self),
        )
    }

    /// `up/all`, as logs show it.
    pub fn healthy(&self) -> String {
        let up = self.members.iter().filter(|m| m.health == Health::Up);
        format!("{}/{}", up.count(), self.members.len())
    }
}

/// A pool that hashes nothing still has rings to list its members, with next to no points.
fn shape(policy: &Policy) -> (Layout, Option<u32>) {
    match policy.balance.hashes() {
        true => (policy.layout, policy.points),
        false => (Layout::Murmur3, Some(1)),
    }
}

fn derive(base: &Ring, previous: Option<&Pool>, nodes: Vec<Node>) -> Result<Ring, ring::Error> {
    let older = previous.into_iter().flat_map(|pool| &pool.stages);
    let mut built = older.map(|stage| &stage.ring).chain([base]);
    match built.find(|ring| ring.nodes() == nodes) {
        Some(same) => Ok(same.clone()),
        None => base.with_nodes(nodes),
    }
}
