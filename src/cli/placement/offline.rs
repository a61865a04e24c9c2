//! Placement from the file alone, as the balancer would do it with every upstream healthy.

use std::collections::BTreeSet;

use super::Failure;
use crate::config::{self, Balance, Pool, Role, Target, Upstream};
use crate::logging::printable;
use crate::pool::Tier;
use crate::ring::{self, Key, Node, Ring, Weight};

/// Why the file alone cannot say where a pool's keys go. It follows the words "pool NAME".
#[derive(Debug, thiserror::Error)]
pub enum Unanswerable {
    #[error("balances by {}, so no key has a fixed upstream", .0.name())]
    NoKeys(Balance),
    #[error(
        "discovers its upstreams in DNS (`{0}`), so the file alone does not say where keys go; \
         `ringlb which --live` and `ringlb status` ask the running balancer"
    )]
    Discovers(String),
    #[error(
        "follows whichever server is the primary, so the file alone does not say where clients \
         go; `ringlb which --live` and `ringlb status` ask the running balancer"
    )]
    FollowsPrimary,
    #[error("cannot be built: {0}")]
    Refused(#[from] ring::Error),
    #[error("is new")]
    Added,
    #[error("is removed")]
    Removed,
    #[error(
        "changes from {} to {}, so its clients get other keys and any of them may move",
        .0.name(), .1.name()
    )]
    OtherKeys(Balance, Balance),
}

impl Unanswerable {
    pub fn about(&self, pool: &str) -> String {
        printable(&format!("pool {pool} {self}")).into_owned()
    }
}

/// A pool, less the upstreams that are taken as down.
pub struct Placer<'a> {
    pub pool: &'a Pool,
    /// Holds the tier in use. Upstreams of other tiers are down in it.
    pub ring: Ring,
    /// Those behind it that have an upstream up.
    later_tiers: BTreeSet<Tier>,
    down: Vec<String>,
    /// Under `balance = "first"`, the nodes in the order that every key has.
    pub fixed_order: Option<Vec<usize>>,
}

impl<'a> Placer<'a> {
    pub fn new(pool: &'a Pool, down: &[String]) -> Result<Self, Unanswerable> {
        let policy = &pool.policy;
        if pool.health.role == Some(Role::Primary) {
            return Err(Unanswerable::FollowsPrimary);
        } else if policy.balance == Balance::First {
            return Self::first(pool, down);
        } else if !policy.balance.hashes() {
            return Err(Unanswerable::NoKeys(policy.balance));
        }
        let is_up = |u: &&Upstream| u.weight > Weight::ZERO && !down.contains(&u.name);
        let mut tiers: BTreeSet<_> = pool.upstreams.iter().filter(is_up).map(Tier::of).collect();
        let in_use = tiers.pop_first();
        Ok(Self {
            pool,
            ring: Ring::new(policy.layout, policy.points, nodes(pool, in_use, down)?)?,
            later_tiers: tiers,
            down: down.to_vec(),
            fixed_order: None,
        })
    }

    /// A ring on which only the first upstream is up.
    fn first(pool: &'a Pool, down: &[String]) -> Result<Self, Unanswerable> {
        require_listed(pool.upstreams.iter())?;
        let all = &pool.upstreams;
        let is_up = |&i: &usize| all[i].weight > Weight::ZERO && !down.contains(&all[i].name);
        let mut order: Vec<_> = (0..all.len()).filter(is_up).collect();
        order.sort_by_key(|&i| Tier::of(&all[i]));
        let node = |(i, upstream): (usize, &Upstream)| {
            Node::new(&*upstream.name, upstream.weight).with_down(order.first() != Some(&i))
        };
        let (layout, points) = pool.policy.ring_shape();
        Ok(Self {
            pool,
            ring: Ring::new(layout, points, all.iter().enumerate().map(node).collect())?,
            later_tiers: BTreeSet::new(),
            down: Vec::new(),
            fixed_order: Some(order),
        })
    }

    /// The rings that keys go on to, one after the other, once all of [`Placer::ring`] has failed.
    pub fn backups(&self) -> Result<Vec<Ring>, Unanswerable> {
        let ring = |&tier| {
            Ok(self
                .ring
                .with_nodes(nodes(self.pool, Some(tier), &self.down)?)?)
        };
        self.later_tiers.iter().map(ring).collect()
    }

    pub fn key(&self, text: &str) -> Key {
        let prefix = self.pool.policy.client_prefix;
        Key::parse(text, prefix.v4, prefix.v6)
    }

    pub fn name(&self, node: usize) -> &str {
        self.ring.nodes()[node].name()
    }
}

pub fn discovers(upstream: &Upstream) -> bool {
    matches!(&upstream.target, Target::Lookup(query) if query.discovers())
}

/// A node for each listed upstream. Only those of `tier` are up, unless they are among `down`.
fn nodes(pool: &Pool, tier: Option<Tier>, down: &[String]) -> Result<Vec<Node>, Unanswerable> {
    let is_in_tier = |upstream: &&Upstream| Some(Tier::of(upstream)) == tier;
    require_listed(pool.upstreams.iter().filter(is_in_tier))?;
    let listed = pool.upstreams.iter().filter(|u| !discovers(u));
    let node = |u: &Upstream| {
        Node::new(&*u.name, u.weight).with_down(!is_in_tier(&u) || down.contains(&u.name))
    };
    Ok(listed.map(node).collect())
}

/// Fails if DNS decides who these upstreams are.
fn require_listed<'a>(
    mut upstreams: impl Iterator<Item = &'a Upstream>,
) -> Result<(), Unanswerable> {
    match upstreams.find(|upstream| discovers(upstream) && upstream.weight > Weight::ZERO) {
        Some(upstream) => Err(Unanswerable::Discovers(upstream.name.clone())),
        None => Ok(()),
    }
}

/// The pools that `--pool` selects: that one, or all.
pub fn select<'a>(pools: &'a [Pool], name: Option<&str>) -> Result<&'a [Pool], Failure> {
    let Some(name) = name else {
        return Ok(pools);
    };
    match pools.iter().find(|pool| pool.name == name) {
        Some(pool) => Ok(std::slice::from_ref(pool)),
        None => Err(unknown("pool", name, pools.iter().map(|pool| &*pool.name))),
    }
}

pub fn select_one<'a>(pools: &'a [Pool], name: Option<&str>) -> Result<&'a Pool, Failure> {
    match select(pools, name)? {
        [pool] => Ok(pool),
        pools => {
            let names = listing(pools.iter().map(|pool| &*pool.name));
            Err(Failure::Usage(format!(
                "choose a pool with --pool: {names}"
            )))
        }
    }
}

pub fn unknown<'a>(
    kind: &str,
    name: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> Failure {
    let hint = match config::suggest(name, known.clone()) {
        Some(nearest) => format!("did you mean `{}`?", printable(nearest)),
        None => format!("the file has {}", listing(known)),
    };
    Failure::Message(format!("no {kind} is named `{}`; {hint}", printable(name)))
}

fn listing<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let first: Vec<_> = names.by_ref().take(10).map(printable).collect();
    match names.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}
