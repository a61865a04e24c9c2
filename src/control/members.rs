//! From a pool's upstreams and the DNS answers to its members.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::lookups::Answers;
use crate::config::{self, Endpoint, MAX_UPSTREAMS, Target, Upstream};
use crate::dns::Found;
use crate::net::own::OwnAddresses;
use crate::pool::{Health, Member, Moment, PoolState, Ramp, Tier};
use crate::ring::Weight;

/// Lists the members. Those among `previous` keep their health and slow start.
pub fn list(
    pool: &config::Pool,
    state: &Arc<PoolState>,
    answers: &Answers,
    own: &OwnAddresses,
    previous: &[Member],
    now: Moment,
) -> Vec<Member> {
    // Where nobody serves yet, there is nobody to take keys from slowly.
    let ramp = match previous.iter().any(Member::is_serving) {
        true => Ramp::Owed,
        false => Ramp::Over,
    };
    let newcomer = |upstream: &Upstream, name: &str| Member {
        state: state.upstream(name),
        endpoints: Arc::default(),
        host: None,
        weight: upstream.weight,
        effective_weight: upstream.weight,
        tier: Tier {
            backup: upstream.backup,
            priority: 0,
        },
        max_connections: upstream.max_connections,
        health: Health::Pending,
        since: now,
        drained: false,
        ramp,
    };

    let mut members = Vec::new();
    let named = pool
        .upstreams
        .iter()
        .filter(|upstream| !discovers(upstream));
    let mut names: HashSet<&str> = named.map(|upstream| &*upstream.name).collect();
    for upstream in &pool.upstreams {
        let listed = || newcomer(upstream, &upstream.name);
        match &upstream.target {
            Target::Fixed(endpoint) => members.push(Member {
                endpoints: [endpoint.clone()].into(),
                ..listed()
            }),
            Target::Lookup(query) if query.discovers() => {
                for found in answers.get(query).into_iter().flatten().flatten() {
                    if names.len() < MAX_UPSTREAMS && names.insert(&found.name) {
                        members.push(locate(newcomer(upstream, &found.name), found, own));
                    }
                }
            }
            Target::Lookup(query) => members.push(match answers.get(query) {
                Some(Ok(found)) => found
                    .iter()
                    .fold(listed(), |member, found| locate(member, found, own)),
                Some(Err(reason)) => Member {
                    health: Health::Down(format!("lookup failed: {reason}").into()),
                    ..listed()
                },
                None => listed(),
            }),
        }
    }

    let previous: HashMap<_, _> = previous
        .iter()
        .map(|member| (member.name(), member))
        .collect();
    for member in &mut members {
        let old = previous.get(member.name());
        if !member.endpoints.is_empty() {
            if pool.health.check.is_none() {
                member.health = Health::Up;
            } else if let Some(old) = old.filter(|old| !old.endpoints.is_empty()) {
                member.health = old.health.clone();
            }
        }
        if let Some(old) = old {
            member.ramp = old.ramp;
            member.since = if old.health == member.health {
                old.since
            } else {
                now
            };
        }
    }
    members
}

fn discovers(upstream: &Upstream) -> bool {
    matches!(&upstream.target, Target::Lookup(query) if query.discovers())
}

fn locate(mut member: Member, found: &Found, own: &OwnAddresses) -> Member {
    let others = found
        .addresses
        .iter()
        .filter(|address| !own.contains(address));
    member.endpoints = others.copied().map(Endpoint::Tcp).collect();
    member.host = found.host.as_deref().map(Into::into);
    member.tier.priority = found.priority;
    if let Some(factor) = found.weight {
        let scaled = member.weight.thousandths().saturating_mul(factor.into());
        member.weight = Weight::from_thousandths(scaled).min(Weight::whole(u16::MAX));
    }
    if member.endpoints.is_empty() {
        member.health = Health::Down(match found.addresses.is_empty() {
            true => "lookup failed: it has no address".into(),
            false => "it is the balancer's own listener, which makes a loop".into(),
        });
    }
    member
}
