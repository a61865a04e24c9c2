//! Writes what the controller knows as an upgrade's records, and reads it back.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use super::checks::Checks;
use super::event::Unusable;
use super::health::HealthTracker;
use super::in_use::Choice;
use super::lookups::Lookups;
use super::members;
use super::pool::PoolControl;
use super::pools::{Pools, likeliest};
use super::probe::Target;
use super::records::{AddressRecord, AnswerRecord, MemberRecord, PoolRecord, State};
use super::registry::Registry;
use super::restore::Restoring;
use super::standing::Standing;
use super::version::Upstream;
use crate::config::Config;
use crate::pool::{Health, Moment, PoolId, Server, Version};
use crate::ring::Weight;

/// For each name its last good answer, or the one in use where a layout refused a later one.
pub fn answer_records(lookups: &Lookups, pools: &Pools) -> Vec<AnswerRecord> {
    let refusing = pools.iter().filter(|pool| pool.refusal.is_some());
    let in_use: HashMap<_, _> = refusing.flat_map(|pool| &pool.wanted().answers).collect();
    let records = lookups.names().filter_map(|name| {
        let answer = in_use.get(&name.query).copied().or(name.answer.as_ref());
        Some(AnswerRecord {
            query: name.query.to_string(),
            discovers: name.query.discovers(),
            found: answer?.clone().ok()?,
            found_as: name.found_as.clone(),
            failing: name.failing,
            held: name.held.clone(),
        })
    });
    records.collect()
}

/// For a new process, before its first load. Refuses a file that cannot hold those members.
pub fn inherit_answers(
    state: &State,
    config: &Config,
    lookups: &mut Lookups,
    now: Moment,
) -> Result<(), Unusable> {
    // Which pool each name is for is noted by the load that follows.
    let queries = config.pools.iter().flat_map(members::queries);
    lookups.follow(queries.map(|query| (query, PoolId(0))), false, now);
    restore_answers(&state.answers, lookups);
    let in_use = lookups.names();
    let in_use = in_use.filter_map(|name| Some((name.query.clone(), name.answer.clone()?)));
    let in_use = in_use.collect();
    config.pools.iter().try_for_each(|pool| {
        members::list(pool, lookups, &in_use)
            .map(drop)
            .map_err(|reason| Unusable::in_pool(&pool.name, "upstreams", reason))
    })
}

/// Returns the pools whose answers are now different.
pub fn restore_answers(records: &[AnswerRecord], lookups: &mut Lookups) -> BTreeSet<PoolId> {
    let mut changed = BTreeSet::new();
    let records = records.iter().map(|r| ((r.query.clone(), r.discovers), r));
    let records: HashMap<_, _> = records.collect();
    for name in lookups.names_mut() {
        if let Some(record) = records.get(&(name.query.to_string(), name.query.discovers())) {
            let answer = Some(Ok(record.found.clone()));
            if name.answer != answer {
                changed.extend(&name.pools);
            }
            name.answer = answer;
            (name.found_as, name.failing) = (record.found_as.clone(), record.failing);
            name.held = record.held.clone();
        }
    }
    changed
}

impl State {
    /// Every address that its answers hold.
    pub fn addresses(&self) -> impl Iterator<Item = std::net::SocketAddr> {
        let found = self.answers.iter().flat_map(|answer| answer.found.iter());
        found.flat_map(|found| found.addresses.iter().copied())
    }
}

impl PoolRecord {
    pub fn new(pool: &PoolControl, checks: &Checks) -> Self {
        let address = |&id: &_| {
            let address = &checks[id];
            let is_checked = address.check.settings.check.is_some();
            AddressRecord {
                address: address.target.endpoint.to_string(),
                host: address.target.host.clone(),
                health_port: address.target.health_port,
                check: is_checked.then(|| address.tracker.clone()),
                failed_connects: address.state.failed_connects(),
            }
        };
        let member = |upstream: &Upstream| {
            let standing = pool.standings.last.get(&upstream.state.id)?;
            Some(MemberRecord {
                name: upstream.listed.name.clone(),
                health: standing.health.clone(),
                since: standing.since,
                ramp: standing.ramp,
                holds_keys: standing.holds_keys,
                addresses: Some(upstream.addresses.iter().map(address).collect()),
            })
        };
        let all = pool.versions().flat_map(|version| &version.upstreams);
        let drained = all.filter(|u| pool.standings.drained.contains(&u.state.id));
        let drained: BTreeSet<_> = drained.map(|u| u.listed.name.clone()).collect();
        Self {
            name: pool.state.name.get(),
            members: pool.serving.upstreams.iter().filter_map(member).collect(),
            drained: drained.into_iter().collect(),
            rebalance_owed: pool.built.as_ref().is_some_and(|pool| pool.is_ramping()),
            down_since: pool.standings.down_since,
            role: pool.serving.role(),
            restoring: (!pool.restoring.is_over()).then(|| pool.restoring.left.clone()),
            in_use: pool.standings.choice.server.as_ref().and_then(|server| {
                let chosen = pool
                    .serving
                    .upstreams
                    .iter()
                    .find(|u| u.state.id == server.upstream)?;
                Some((chosen.listed.name.clone(), server.endpoint.to_string()))
            }),
        }
    }

    /// The record of each member of `pool`: the one of its name, or else one that has left the
    /// pool and had the same addresses, which makes it a rename.
    fn members_of(&self, pool: &PoolControl) -> Vec<Option<&MemberRecord>> {
        let upstreams = &pool.serving.upstreams;
        let mut leaving: HashMap<_, _> = self.members.iter().map(|m| (&m.name, m)).collect();
        let by_name = upstreams.iter().map(|u| leaving.remove(&u.listed.name));
        let mut records: Vec<_> = by_name.collect();
        let leaving = self
            .members
            .iter()
            .filter(|m| leaving.contains_key(&m.name));
        let mut by_place: HashMap<_, _> = leaving.map(|m| (m.places(), m)).collect();
        for (upstream, record) in upstreams.iter().zip(&mut records) {
            if record.is_none() && !upstream.addresses.is_empty() {
                *record = by_place.remove(&places(upstream));
            }
        }
        records
    }

    fn restore(
        &self,
        pool: &mut PoolControl,
        checks: &mut Checks,
        registry: &mut Registry,
        now: Moment,
    ) {
        registry.note_pool(&self.name, &pool.state);
        let (records, same_role) = (self.members_of(pool), self.role == pool.serving.role());
        let drained: HashSet<_> = self.drained.iter().collect();
        let (standings, mut pending) = (&mut pool.standings, HashSet::new());
        standings.down_since = self.down_since;
        for (upstream, record) in pool.serving.upstreams.iter().zip(records) {
            let (id, listed) = (upstream.state.id, &upstream.listed);
            let is_drained = drained.contains(record.map_or(&listed.name, |record| &record.name));
            if is_drained {
                standings.drained.insert(id);
            }
            let Some(record) = record else {
                standings.last.remove(&id);
                continue;
            };
            registry.note_upstream(&record.name, &upstream.state);
            if let Some((_, address)) = self
                .in_use
                .as_ref()
                .filter(|(name, _)| *name == record.name)
            {
                let endpoints = listed.endpoints();
                let same = endpoints
                    .iter()
                    .find(|endpoint| endpoint.to_string() == *address);
                // Under another name the server may still be in the pool.
                let mut all = pool
                    .serving
                    .upstreams
                    .iter()
                    .flat_map(|u| u.listed.endpoints());
                let elsewhere = || all.find(|endpoint| endpoint.to_string() == *address);
                let endpoint = same.or_else(elsewhere).or(endpoints.first()).cloned();
                standings.choice = Choice::of(endpoint.map(|endpoint| Server {
                    upstream: id,
                    endpoint,
                }));
            }
            for &address in upstream.addresses.iter().filter(|_| same_role) {
                match record.verdict(&checks[address].target) {
                    Some((tracker, _)) if tracker.health == Health::Pending => {
                        pending.insert(address);
                    }
                    Some((tracker, failed)) => checks.restore(address, tracker, failed, now),
                    None => {}
                }
            }
            let serving =
                record.health == Health::Up && !is_drained && listed.weight > Weight::ZERO;
            standings.last.insert(id, record.standing(serving));
        }
        // The old process did not wait for these any longer, so neither does this one.
        if let Some(warm_up) = &mut pool.warm_up {
            warm_up.addresses.retain(|id| !pending.contains(id));
        }
    }
}

/// Gives each pool what the old process knew of it, under its name or the one that it had.
pub fn restore_pools(
    records: &[PoolRecord],
    pools: &mut Pools,
    (checks, registry): (&mut Checks, &mut Registry),
    hold: Duration,
    now: Moment,
) {
    let mut leaving: HashMap<_, _> = records.iter().map(|r| &r.name).zip(0..).collect();
    let by_name = |pool: &PoolControl| (pool.state.id, leaving.remove(&pool.state.name.get()));
    let found: Vec<(PoolId, Option<usize>)> = pools.iter().map(by_name).collect();
    let mut by_place = HashMap::<_, Vec<_>>::new();
    for index in leaving.into_values() {
        for place in records[index].members.iter().flat_map(MemberRecord::places) {
            by_place.entry(place).or_default().push(index);
        }
    }
    let mut taken = BTreeSet::new();
    for (id, index) in found {
        let Some(pool) = pools.touch(id) else {
            continue;
        };
        // A primary that took over while this process had no connections must wait for those to come.
        pool.standings.choice = Choice::of(pool.standings.choice.server.take());
        let index = index.or_else(|| {
            let places = pool.serving.upstreams.iter().flat_map(places);
            let shared = places.filter_map(|place| by_place.get(&place).cloned());
            let role = pool.serving.role();
            likeliest(
                shared
                    .flatten()
                    .filter(|&index| records[index].role == role),
                &mut taken,
            )
        });
        if let Some(index) = index {
            records[index].restore(pool, checks, registry, now);
            let left = records[index].restoring.clone().unwrap_or_default();
            pool.restoring = Restoring::new(left, hold);
        }
    }
}

fn places(upstream: &Upstream) -> Vec<String> {
    upstream
        .listed
        .endpoints()
        .iter()
        .map(ToString::to_string)
        .collect()
}

impl MemberRecord {
    /// Without addresses on record, an upstream's name is the best guess at its address.
    fn places(&self) -> Vec<String> {
        match &self.addresses {
            Some(addresses) => addresses.iter().map(|a| a.address.clone()).collect(),
            None => vec![self.name.to_string()],
        }
    }

    /// What is known of one address, with the count of its failed connects.
    fn verdict(&self, target: &Target) -> Option<(HealthTracker, u32)> {
        let address = target.endpoint.to_string();
        let Some(addresses) = &self.addresses else {
            // "Up" may have been said of another address, so that one gets a first check.
            let holds = self.health != Health::Up || *self.name == address;
            return holds.then(|| (HealthTracker::new(self.health.clone(), self.since), 0));
        };
        let record = addresses.iter().find(|record| {
            (&record.address, &record.host, record.health_port)
                == (&address, &target.host, target.health_port)
        })?;
        Some((record.check.clone()?, record.failed_connects))
    }

    fn standing(&self, serving: bool) -> Standing {
        Standing {
            health: self.health.clone(),
            since: self.since,
            ramp: self.ramp,
            serving,
            holds_keys: self.holds_keys,
            serving_from: Version::default(),
        }
    }
}
