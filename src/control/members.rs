//! From a pool's upstreams and the DNS answers to a list of members.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use super::answer::Found;
use super::lookups::{Answer, Lookups};
use super::probe;
use crate::config::{self, Endpoint, MAX_UPSTREAMS, Query, Target, Upstream};
use crate::pool::Tier;
use crate::ring::{Node, Weight};

/// A name that is not here has had no outcome yet.
pub type Answers = HashMap<Query, Answer>;

/// A member as the file and DNS describe it.
#[derive(Clone)]
pub struct Listed {
    pub name: Arc<str>,
    pub location: Location,
    pub host: Option<Arc<str>>,
    pub discovered: bool,
    /// DNS has denied its name since it had these addresses.
    pub denied: bool,
    pub weight: Weight,
    pub tier: Tier,
    pub max_connections: Option<NonZeroU32>,
    pub health_port: Option<u16>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Location {
    /// Its first look-up has not ended.
    Unknown(Query),
    /// With the reason.
    Nowhere(Arc<str>),
    At(Vec<Endpoint>),
}

pub struct Listing {
    pub members: Vec<Listed>,
    /// The answers that the list was made from.
    pub answers: Answers,
    /// `discover` names without an outcome yet, each with the best tier that it may bring.
    pub undiscovered: Vec<(Query, Tier)>,
    /// Why the layout refuses the latest discovered members. The list has the earlier ones.
    pub refusal: Option<String>,
}

pub fn queries(pool: &config::Pool) -> impl Iterator<Item = &Query> {
    let targets = pool.upstreams.iter().map(|upstream| &upstream.target);
    targets.filter_map(|target| match target {
        Target::Lookup(query) => Some(query),
        Target::Fixed(_) => None,
    })
}

/// Lists the members by the latest answers. If the layout refuses what they discover, `accepted`
/// stands in, and if it refuses that too, this fails with the reason.
pub fn list(pool: &config::Pool, lookups: &Lookups, accepted: &Answers) -> Result<Listing, String> {
    let latest = |query: &Query| Some((query.clone(), lookups.answer(query)?.clone()));
    let listing = Listing::new(
        pool,
        queries(pool).filter_map(latest).collect(),
        &lookups.own,
    );
    let Err(reason) = listing.validate(pool) else {
        return Ok(listing);
    };
    let mut answers = listing.answers;
    for (query, answer) in answers.iter_mut().filter(|(query, _)| query.discovers()) {
        let earlier = accepted.get(query).cloned();
        *answer = earlier.unwrap_or_else(|| Err(reason.as_str().into()));
    }
    let mut listing = Listing::new(pool, answers, &lookups.own);
    listing.validate(pool)?;
    listing.refusal = Some(reason);
    Ok(listing)
}

impl Listing {
    pub fn new(pool: &config::Pool, answers: Answers, own: &HashSet<SocketAddr>) -> Self {
        let (mut members, mut undiscovered) = (Vec::new(), Vec::new());
        let named = pool.upstreams.iter().filter(|u| !discovers(u));
        let mut names: HashSet<&str> = named.map(|upstream| &*upstream.name).collect();
        for upstream in &pool.upstreams {
            let at = |location| Listed::new(upstream, &upstream.name, location);
            let query = match &upstream.target {
                Target::Lookup(query) => query,
                Target::Fixed(endpoint) => {
                    members.push(at(Location::At(vec![endpoint.clone()])));
                    continue;
                }
            };
            match (answers.get(query), query.discovers()) {
                (Some(Ok(all)), discovered) => {
                    for found in all.iter() {
                        if !discovered {
                            members.push(Listed::found(upstream, &upstream.name, found, own));
                        } else if names.len() < MAX_UPSTREAMS && names.insert(&found.name) {
                            members.push(Listed::found(upstream, &found.name, found, own));
                        }
                    }
                }
                (Some(Err(_)), true) => {}
                (Some(Err(reason)), false) => {
                    members.push(at(Location::Nowhere(
                        format!("lookup failed: {reason}").into(),
                    )));
                }
                (None, true) if upstream.weight == Weight::ZERO => {}
                (None, true) => undiscovered.push((query.clone(), Tier::of(upstream))),
                (None, false) => members.push(at(Location::Unknown(query.clone()))),
            }
        }
        Self {
            members,
            answers,
            undiscovered,
            refusal: None,
        }
    }

    /// The parser has done this for all but discovered members.
    fn validate(&self, pool: &config::Pool) -> Result<(), String> {
        if !self.members.iter().any(|member| member.discovered) {
            return Ok(());
        }
        let node = |member: &Listed| Node::new(member.name.clone(), member.weight);
        let nodes: Vec<_> = self.members.iter().map(node).collect();
        let (layout, points) = pool.policy.ring_shape();
        match layout.validate(points, &nodes) {
            Ok(_) => Ok(()),
            Err(error) => Err(match error.node() {
                Some(index) => format!("`{}`: {error}", self.members[index].name),
                None => error.to_string(),
            }),
        }
    }
}

impl Listed {
    fn new(upstream: &Upstream, name: &str, location: Location) -> Self {
        Self {
            name: name.into(),
            location,
            host: None,
            discovered: discovers(upstream),
            denied: false,
            weight: upstream.weight,
            tier: Tier::of(upstream),
            max_connections: upstream.max_connections,
            health_port: upstream.health_port,
        }
    }

    fn found(upstream: &Upstream, name: &str, found: &Found, own: &HashSet<SocketAddr>) -> Self {
        // An answer that the first release handed over may hold 0.0.0.0, from `/etc/hosts`.
        let is_other = |a: &&SocketAddr| !own.contains(a) && !a.ip().is_unspecified();
        let others = found.addresses.iter().filter(is_other);
        let endpoints: Vec<_> = others.copied().map(Endpoint::Tcp).collect();
        let location = match endpoints.is_empty() {
            true => {
                Location::Nowhere("it is the balancer's own listener, which makes a loop".into())
            }
            false => Location::At(endpoints),
        };
        let mut member = Self::new(upstream, name, location);
        member.host = found.host.as_deref().map(Into::into);
        member.denied = found.denied;
        // Only an SRV record has a weight and a priority.
        if let Some(factor) = found.weight {
            member.tier.priority = found.priority;
            let scaled = member.weight.thousandths().saturating_mul(factor.into());
            member.weight = Weight::from_thousandths(scaled).min(Weight::whole(u16::MAX));
        }
        member
    }

    /// What to check at one of its endpoints.
    pub fn target(&self, pool: &str, endpoint: &Endpoint) -> probe::Target {
        probe::Target {
            pool: pool.into(),
            upstream: self.name.clone(),
            endpoint: endpoint.clone(),
            host: self.host.clone(),
            health_port: self.health_port,
        }
    }

    pub fn endpoints(&self) -> &[Endpoint] {
        match &self.location {
            Location::At(endpoints) => endpoints,
            Location::Unknown(_) | Location::Nowhere(_) => &[],
        }
    }
}

fn discovers(upstream: &Upstream) -> bool {
    matches!(&upstream.target, Target::Lookup(query) if query.discovers())
}
