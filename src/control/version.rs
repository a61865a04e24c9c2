//! One version of a pool: its settings and members at one load of the file and one state of DNS.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::address::Check;
use super::checks::Checks;
use super::members::{Answers, Listed, Listing, Location};
use super::probe::Target;
use super::registry::Registry;
use super::saved::SavedUpstream;
use crate::config::{self, Query};
use crate::pool::{AddressId, Health, LoadId, Moment, PoolState, Tier, UpstreamId, UpstreamState};

/// What a file says of a pool.
#[derive(Clone)]
pub struct Settings {
    pub config: Arc<config::Pool>,
    pub check: Arc<Check>,
    /// The first of the loads that have said so.
    pub first_load: LoadId,
}

pub struct PoolVersion {
    pub settings: Settings,
    pub upstreams: Vec<Upstream>,
    pub answers: Answers,
    pub undiscovered: Vec<(Query, Tier)>,
}

pub struct Upstream {
    pub listed: Listed,
    pub state: Arc<UpstreamState>,
    pub addresses: Vec<AddressId>,
}

impl Upstream {
    pub fn to_save(&self) -> SavedUpstream {
        let endpoints = self.listed.endpoints().iter();
        SavedUpstream {
            name: self.listed.name.clone(),
            addresses: endpoints.map(ToString::to_string).collect(),
        }
    }

    pub fn health(&self, checks: &Checks) -> Health {
        let addresses = self.addresses.iter().map(|&id| &checks[id].tracker.health);
        match &self.listed.location {
            Location::Nowhere(reason) => Health::Down(reason.clone()),
            _ => Health::best(addresses).cloned().unwrap_or(Health::Pending),
        }
    }
}

impl PoolVersion {
    /// Members go on with the counts and the addresses that they had in `earlier` versions, of
    /// which the one that serves comes first.
    pub fn new(
        settings: Settings,
        listing: Listing,
        pool: &Arc<PoolState>,
        earlier: &[&PoolVersion],
        (checks, registry): (&mut Checks, &mut Registry),
        now: Moment,
    ) -> Self {
        let states = identify(&listing.members, pool, earlier, registry);
        let mut known = HashMap::<_, Vec<AddressId>>::default();
        for upstream in earlier.iter().flat_map(|version| &version.upstreams) {
            let addresses = known.entry(upstream.state.id).or_default();
            addresses.extend(&upstream.addresses);
        }
        let upstream = |(listed, state): (Listed, Arc<UpstreamState>)| {
            let address = |endpoint: &config::Endpoint| {
                let target = listed.target(&settings.config.name, endpoint);
                let is_same = |id: &&AddressId| {
                    let old = &checks[**id];
                    is_same_server(&old.target, &target) && old.check.answers_for(&settings.check)
                };
                let check = settings.check.clone();
                let id = match known
                    .get(&state.id)
                    .and_then(|ids| ids.iter().find(is_same))
                {
                    Some(&id) => {
                        checks.update(id, target, check, now);
                        id
                    }
                    None => {
                        let address = registry.new_address(pool.id, endpoint.clone());
                        checks.add(address, state.clone(), target, check, now)
                    }
                };
                checks.set_denied(id, listed.denied);
                id
            };
            Upstream {
                addresses: listed.endpoints().iter().map(address).collect(),
                listed,
                state,
            }
        };
        Self {
            upstreams: listing
                .members
                .into_iter()
                .zip(states)
                .map(upstream)
                .collect(),
            answers: listing.answers,
            undiscovered: listing.undiscovered,
            settings,
        }
    }

    pub fn addresses(&self) -> impl Iterator<Item = AddressId> {
        self.upstreams.iter().flat_map(|u| &u.addresses).copied()
    }

    /// As records have it.
    pub fn role(&self) -> Option<String> {
        self.settings
            .config
            .health
            .role
            .map(|role| role.name().into())
    }

    /// The names whose first look-up has not ended.
    pub fn unresolved(&self) -> impl Iterator<Item = &Query> {
        let hosts = self
            .upstreams
            .iter()
            .filter_map(|u| match &u.listed.location {
                Location::Unknown(query) => Some(query),
                _ => None,
            });
        hosts.chain(self.undiscovered.iter().map(|(query, _)| query))
    }
}

fn is_same_server(a: &Target, b: &Target) -> bool {
    (&a.endpoint, &a.host, a.health_port) == (&b.endpoint, &b.host, b.health_port)
}

/// Finds each member's counts: by its name, or else under the name that its addresses had.
fn identify(
    members: &[Listed],
    pool: &Arc<PoolState>,
    earlier: &[&PoolVersion],
    registry: &mut Registry,
) -> Vec<Arc<UpstreamState>> {
    let mut states = vec![None; members.len()];
    let mut taken = HashSet::<UpstreamId>::default();
    let mut assign = |find: &mut dyn FnMut(&Listed) -> Option<Arc<UpstreamState>>| {
        for (member, state) in members.iter().zip(&mut states).filter(|(_, s)| s.is_none()) {
            *state = find(member).filter(|found| taken.insert(found.id));
        }
    };
    for version in earlier {
        let upstreams = version.upstreams.iter();
        let by_name: HashMap<_, _> = upstreams.map(|u| (&u.listed.name, &u.state)).collect();
        assign(&mut |member| by_name.get(&member.name).copied().cloned());
    }
    assign(&mut |member| registry.busy_upstream(pool.id, &member.name));
    if let Some(serving) = earlier.first() {
        let names: HashSet<_> = members.iter().map(|member| &member.name).collect();
        let leaving = serving.upstreams.iter().filter(|upstream| {
            !names.contains(&upstream.listed.name) && !upstream.addresses.is_empty()
        });
        let by_place: HashMap<_, _> = leaving.map(|u| (&u.listed.location, &u.state)).collect();
        assign(&mut |member| by_place.get(&member.location).copied().cloned());
    }
    let or_new = |(state, member): (Option<_>, &Listed)| {
        state.unwrap_or_else(|| registry.new_upstream(pool, &member.name))
    };
    states.into_iter().zip(members).map(or_new).collect()
}
