//! A pool at one moment: its members, and the rings that they form.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::health::Health;
use super::member::{Address, Member, Tier};
use super::moment::{LoadId, Moment, Version};
use super::rotation::Rotation;
use super::state::{PoolState, UpstreamId};
use crate::config::{Balance, ClientPrefix, Endpoint, Policy, Role, WhenAllDown};
use crate::ring::{self, Key, Node, Ring, Weight};

/// Bounds the rings of a pool with very many priorities. No client tries more upstreams than this.
const MAX_TIERS: usize = 16;

/// For each upstream that lost keys, the main ones that took them, with shares of all keys.
pub type Takers = HashMap<Arc<str>, Vec<(Arc<str>, f64)>>;

/// All that a [`Pool`] is built from.
#[derive(Clone)]
pub struct PoolSpec {
    pub name: Arc<str>,
    pub state: Arc<PoolState>,
    pub version: Version,
    pub built_at: Moment,
    pub policy: Policy,
    /// The time for one check, or `None` if there are no checks.
    pub check_timeout: Option<Duration>,
    pub role: Option<Role>,
    pub members: Vec<Member>,
    pub discovery: Option<Discovery>,
    /// `None` unless `balance = "first"`.
    pub in_use: Option<InUse>,
    /// The loads of the file that describe it as it is here.
    pub loads: Range<LoadId>,
    /// It is new, and its first checks are under way.
    pub warming: bool,
    /// Since when no member has been up and in service.
    pub down_since: Option<Moment>,
}

/// A first look-up is under way, which will bring members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Discovery {
    /// The best that they may be in.
    pub tier: Tier,
    /// Any key may turn out to be theirs, so clients wait.
    pub holds_keys: bool,
}

/// Where all clients go under `balance = "first"`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum InUse {
    Nobody,
    /// A first check or look-up will decide.
    Undecided,
    /// A primary takes over once every connection to another server is gone.
    Next(Server),
    Now(Server),
}

/// One address of one upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    pub upstream: UpstreamId,
    pub endpoint: Endpoint,
}

impl PoolSpec {
    /// The server that is in use, or is about to be.
    pub fn chosen(&self) -> Option<&Server> {
        match self.in_use.as_ref()? {
            InUse::Next(server) | InUse::Now(server) => Some(server),
            InUse::Nobody | InUse::Undecided => None,
        }
    }

    pub fn member_in_use(&self) -> Option<&Member> {
        self.members.iter().find(|member| self.is_chosen(member))
    }

    /// Whether it must never feed two servers at once.
    pub fn is_exclusive(&self) -> bool {
        self.role == Some(Role::Primary)
    }

    /// The upstreams that answer as the primary, in a pool that follows it.
    pub fn primaries(&self) -> impl Iterator<Item = &Member> {
        let members = self.members.iter().filter(|_| self.is_exclusive());
        let claims = |address: &Address| address.health == Health::Up && !address.in_doubt;
        members.filter(move |member| member.addresses.iter().any(claims))
    }

    pub fn is_chosen(&self, member: &Member) -> bool {
        self.chosen()
            .is_some_and(|server| server.upstream == member.state.id)
    }
}

pub struct Pool {
    spec: PoolSpec,
    /// The ring if every member were up and fully ramped, as `ringlb plan` sees it.
    pub(super) planned: Ring,
    /// A client moves to the next stage once it has tried all of one.
    pub(super) stages: Vec<Stage>,
    pub(super) ramping: bool,
    index: OnceLock<Index>,
    pub(super) shares: OnceLock<(Vec<f64>, Takers)>,
}

impl std::ops::Deref for Pool {
    type Target = PoolSpec;

    fn deref(&self) -> &PoolSpec {
        &self.spec
    }
}

/// The members of one tier that take traffic together.
pub(super) struct Stage {
    /// Lists every member of the pool. Only `members`, and those that hold their keys, are up.
    pub ring: Ring,
    pub members: Vec<usize>,
    pub rotation: Rotation,
    pub tier: Tier,
    /// A first check or look-up may yet bring this stage a member.
    pub incomplete: bool,
    /// Its members are down: they are tried for want of any that is up.
    pub last_resort: bool,
}

/// Built on first use, since most snapshots never need it.
struct Index {
    members: HashMap<UpstreamId, usize>,
    closed_at: HashMap<Endpoint, Version>,
    standby: HashSet<Endpoint>,
}

impl Pool {
    /// Shares ring points with `previous` wherever the layout allows.
    pub fn new(spec: PoolSpec, previous: Option<&Pool>) -> Result<Self, ring::Error> {
        let (members, (layout, points)) = (&spec.members, spec.policy.ring_shape());
        let previous = previous.filter(|old| old.policy.ring_shape() == (layout, points));
        let weighted = members.iter().filter(|m| m.weight > Weight::ZERO);
        let first_tier = weighted.map(|m| m.tier).min();
        let first = members
            .iter()
            .find(|m| m.weight > Weight::ZERO && Some(m.tier) == first_tier);
        let is_planned = |m: &Member| match spec.in_use {
            Some(_) if spec.policy.failback => first.is_some_and(|first| first.name == m.name),
            Some(_) => spec.is_chosen(m),
            None => Some(m.tier) == first_tier,
        };
        let as_planned = |m: &Member| Node::new(m.name.clone(), m.weight).with_down(!is_planned(m));
        let nodes = members.iter().map(as_planned).collect();
        let planned = match previous {
            Some(old) => derive(&old.planned, previous, nodes)?,
            None => Ring::new(layout, points, nodes)?,
        };

        let stage = |tier, last_resort| Stage::new(&spec, tier, last_resort, &planned, previous);
        let tiers = |wanted: fn(&Member) -> bool| -> BTreeSet<Tier> {
            let wanted = members.iter().filter(|member| wanted(member));
            wanted.map(|member| member.tier).collect()
        };
        let mut sound = tiers(|member| member.is_serving() || member.is_awaited());
        sound.extend(spec.discovery.map(|discovery| discovery.tier));
        let down = match spec.policy.when_all_down {
            WhenAllDown::Try => tiers(Member::is_last_resort),
            WhenAllDown::Reject => BTreeSet::new(),
        };
        // The upstream in use comes first, even as a backup that `failback = false` keeps.
        let in_use = spec.member_in_use().map(|m| m.tier);
        let others = sound.into_iter().filter(|&tier| Some(tier) != in_use);
        let most = if spec.is_exclusive() { 1 } else { MAX_TIERS };
        let sound = in_use
            .into_iter()
            .chain(others)
            .take(most)
            .map(|t| stage(t, false));
        let down = down.into_iter().take(MAX_TIERS).map(|t| stage(t, true));
        Ok(Self {
            stages: sound.chain(down).collect::<Result<_, _>>()?,
            ramping: members.iter().any(Member::is_ramping),
            planned,
            spec,
            index: OnceLock::new(),
            shares: OnceLock::new(),
        })
    }

    /// Whether it can take over from another. One that is not new is cold too if its old members
    /// could not serve, since it then changes over before its first checks.
    pub fn is_warm(&self) -> bool {
        !self.warming && (self.has_primary() || !self.members.iter().any(Member::is_awaited))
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
        let stage = self.serving_stage()?;
        let owner = &self.members[stage.ring.owner(key.as_bytes())?];
        (owner.is_serving() && !self.awaits_discovery(stage)).then_some(owner)
    }

    /// The first `depth` members in the failover order of `key`.
    pub fn order(&self, key: &Key, depth: usize) -> Vec<&Member> {
        let last_resort = self.stages.first().is_some_and(|stage| stage.last_resort);
        let mut order = Vec::new();
        for stage in self.stages.iter().filter(|s| s.last_resort == last_resort) {
            match depth {
                _ if self.in_use.is_some() => order.extend(&stage.members),
                1 => order.extend(stage.ring.owner(key.as_bytes())),
                _ => order.extend(stage.ring.order(key.as_bytes())),
            }
            if stage.incomplete || order.len() >= depth {
                break;
            }
        }
        let first = order.into_iter().take(depth);
        first.map(|index| &self.members[index]).collect()
    }

    pub fn member(&self, id: UpstreamId) -> Option<&Member> {
        Some(&self.members[*self.index().members.get(&id)?])
    }

    pub fn is_ramping(&self) -> bool {
        self.ramping
    }

    /// Whether an upstream that is no backup is up and in service.
    pub fn has_primary(&self) -> bool {
        self.members
            .iter()
            .any(|m| m.is_serving() && !m.tier.backup)
    }

    /// `up/all`, as logs show it. Servers on standby are no fault, so they are left out.
    pub fn healthy(&self) -> String {
        let count = |health| self.members.iter().filter(|m| m.health == health).count();
        format!(
            "{}/{}",
            count(Health::Up),
            self.members.len() - count(Health::Standby)
        )
    }

    /// The stage that takes new clients, if its members are up.
    pub(super) fn serving_stage(&self) -> Option<&Stage> {
        let first = self.stages.first();
        first.filter(|stage| !stage.last_resort && !stage.members.is_empty())
    }

    /// Whether no key can be placed in `stage` before a look-up has ended.
    pub(super) fn awaits_discovery(&self, stage: &Stage) -> bool {
        let holds = |discovery: Discovery| discovery.holds_keys && discovery.tier == stage.tier;
        self.discovery.is_some_and(holds) && self.policy.balance.hashes()
    }

    /// Connections to `endpoint` from before this are to be closed, whichever member lists it.
    pub(super) fn closed_at(&self, endpoint: &Endpoint) -> Version {
        let closed_at = self.index().closed_at.get(endpoint);
        closed_at.copied().unwrap_or_default()
    }

    pub(super) fn is_standby(&self, endpoint: &Endpoint) -> bool {
        self.index().standby.contains(endpoint)
    }

    fn index(&self) -> &Index {
        self.index.get_or_init(|| {
            let (mut closed_at, mut standby) = (HashMap::default(), HashSet::default());
            for address in self.members.iter().flat_map(|member| &member.addresses) {
                if address.health == Health::Standby {
                    standby.insert(address.endpoint().clone());
                }
                if address.closed_at > Version::default() {
                    let latest = closed_at.entry(address.endpoint().clone()).or_default();
                    *latest = address.closed_at.max(*latest);
                }
            }
            let ids = self.members.iter().map(|member| member.state.id);
            Index {
                members: ids.zip(0..).collect(),
                closed_at,
                standby,
            }
        })
    }
}

impl Stage {
    fn new(
        spec: &PoolSpec,
        tier: Tier,
        last_resort: bool,
        planned: &Ring,
        previous: Option<&Pool>,
    ) -> Result<Self, ring::Error> {
        let takes_clients = |member: &Member| match last_resort {
            true => member.tier == tier && member.is_last_resort(),
            false if spec.is_exclusive() => spec.is_chosen(member),
            false => member.tier == tier && member.is_serving(),
        };
        let awaited = |member: &Member| !last_resort && member.tier == tier && member.is_awaited();
        let node = |member: &Member| {
            let has_keys = match spec.in_use {
                Some(_) => spec.is_chosen(member),
                None => takes_clients(member) || (awaited(member) && member.holds_keys),
            };
            Node::new(member.name.clone(), member.effective_weight).with_down(!has_keys)
        };
        let all = &spec.members;
        let mut members: Vec<_> = (0..all.len()).filter(|&i| takes_clients(&all[i])).collect();
        members.sort_by_key(|&i| !spec.is_chosen(&all[i]));
        let weights = members.iter().map(|&i| all[i].effective_weight);
        let discovering = spec.discovery.is_some_and(|d| d.tier == tier);
        Ok(Self {
            ring: derive(planned, previous, all.iter().map(node).collect())?,
            rotation: Rotation::new(weights.map(|weight| weight.thousandths())),
            members,
            tier,
            incomplete: !spec.is_exclusive() && (discovering || all.iter().any(awaited)),
            last_resort,
        })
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
