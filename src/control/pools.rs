//! All pools: which one a pool in a new file continues, and which of them have work to do.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::address::Check;
use super::checks::Checks;
use super::event::Unusable;
use super::lookups::Lookups;
use super::members::{self, Answers};
use super::pool::{Context, PoolControl};
use super::probe::CheckId;
use super::registry::Registry;
use super::restore::{self, Restoring};
use super::saved::SavedState;
use crate::config::{self, Config, Query, Target};
use crate::pool::{LoadId, Moment, Pool, PoolId};

#[derive(Default)]
pub struct Pools {
    pools: BTreeMap<PoolId, PoolControl>,
    /// Those that have left the file, but serve until the reload is in effect.
    retired: BTreeSet<PoolId>,
    /// Those that a reload waits for.
    warming: BTreeSet<PoolId>,
    /// Those to update at the next poll.
    stale: BTreeSet<PoolId>,
    timers: BTreeSet<(Moment, PoolId)>,
    wake_at: HashMap<PoolId, Moment>,
}

/// A pool that was built anew.
pub struct Change {
    pub before: Option<Arc<Pool>>,
    pub after: Arc<Pool>,
    /// It is new, and has just been warmed.
    pub warmed: bool,
}

impl Pools {
    /// For each pool of `config`, the running pool that it continues: the one of its name, or else
    /// one of its role that leaves the file and shares an upstream with it, which makes it a rename.
    pub fn continued_by(&self, config: &Config, registry: &Registry) -> Vec<Option<PoolId>> {
        let names = self.pools.iter().map(|(id, p)| (p.state.name.get(), *id));
        let mut leaving: BTreeMap<_, _> = names.collect();
        let by_name = |pool: &config::Pool| leaving.remove(&*pool.name);
        let mut continued: Vec<_> = config.pools.iter().map(by_name).collect();

        let mut places = HashMap::new();
        for id in leaving.into_values() {
            let upstreams = &self.pools[&id].wanted().settings.config.upstreams;
            for upstream in upstreams {
                let pools: &mut Vec<_> = places.entry(place(&upstream.target)).or_default();
                pools.push(id);
            }
        }
        let mut taken = BTreeSet::new();
        for (pool, continued) in config.pools.iter().zip(&mut continued) {
            if continued.is_none() && registry.busy_pool(&pool.name).is_none() {
                let shared = pool
                    .upstreams
                    .iter()
                    .filter_map(|u| places.get(&place(&u.target)));
                let role = |id: &PoolId| self.pools[id].wanted().settings.config.health.role;
                let alike = shared
                    .flatten()
                    .copied()
                    .filter(|id| role(id) == pool.health.role);
                *continued = likeliest(alike, &mut taken);
            }
        }
        continued
    }

    /// Refuses a file whose layout cannot hold the members that discovery has brought.
    pub fn check(
        &self,
        config: &Config,
        lookups: &Lookups,
        registry: &Registry,
    ) -> Result<(), Unusable> {
        let none = Answers::new();
        let continued = self.continued_by(config, registry);
        for (pool, id) in config.pools.iter().zip(continued) {
            let accepted = id.map_or(&none, |id| &self.pools[&id].wanted().answers);
            if members::queries(pool).any(Query::discovers) {
                members::list(pool, lookups, accepted)
                    .map_err(|reason| Unusable::in_pool(&pool.name, "upstreams", reason))?;
            }
        }
        Ok(())
    }

    /// Returns the id of each pool of `config`.
    pub fn load(&mut self, config: &Config, load: LoadId, context: &mut Context) -> Vec<PoolId> {
        let continued = self.continued_by(config, context.registry);
        let mut ids = Vec::with_capacity(continued.len());
        for (index, (pool, id)) in config.pools.iter().zip(continued).enumerate() {
            let check = Arc::new(Check {
                id: CheckId { load, pool: index },
                settings: pool.health.clone(),
            });
            let (name, config) = (pool.name.as_str(), Arc::new(pool.clone()));
            if let Some(running) = id.and_then(|id| self.pools.get_mut(&id)) {
                running.state.name.set(name.into());
                context.registry.note_pool(name, &running.state);
                running.load(config, check, context);
                ids.push(running.state.id);
            } else {
                let busy = context.registry.busy_pool(name);
                let state = busy.unwrap_or_else(|| context.registry.new_pool(name));
                ids.push(state.id);
                self.pools
                    .insert(state.id, PoolControl::new(state, config, check, context));
            }
        }
        self.retired = self.pools.keys().copied().collect();
        self.stale.extend(&self.retired);
        for id in &ids {
            self.retired.remove(id);
        }
        for (_, pool) in self
            .pools
            .iter_mut()
            .filter(|(id, _)| self.retired.contains(id))
        {
            pool.retire(context);
        }
        ids
    }

    /// Returns whether there were any.
    pub fn remove_retired(&mut self, checks: &mut Checks) -> bool {
        let retired = std::mem::take(&mut self.retired);
        for &id in &retired {
            self.set_timer(id, Moment::NEVER);
            if let Some(pool) = self.pools.remove(&id) {
                pool.remove(checks);
            }
        }
        !retired.is_empty()
    }

    pub fn is_warming(&self) -> bool {
        !self.warming.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &PoolControl> {
        self.pools.values()
    }

    pub fn get(&self, id: PoolId) -> Option<&PoolControl> {
        self.pools.get(&id)
    }

    /// It will be updated at the next poll.
    pub fn touch(&mut self, id: PoolId) -> Option<&mut PoolControl> {
        self.stale.insert(id);
        self.pools.get_mut(&id)
    }

    /// One of its names has been looked up.
    pub fn note_lookup(&mut self, id: PoolId, new_answer: bool) {
        if !self.retired.contains(&id)
            && let Some(pool) = self.pools.get_mut(&id)
            && (new_answer || !pool.restoring.is_over())
        {
            pool.relist |= new_answer;
            self.stale.insert(id);
        }
    }

    /// The names that any version of a pool has, each with that pool.
    pub fn queries(&self) -> impl Iterator<Item = (&Query, PoolId)> {
        self.pools.iter().flat_map(|(id, pool)| {
            let configs = pool.versions().map(|version| &*version.settings.config);
            configs.flat_map(members::queries).map(|query| (query, *id))
        })
    }

    /// Gives each pool what was saved under its name, or under a name that has left the file.
    pub fn restore(&mut self, saved: &SavedState, hold: Duration) {
        let mut leaving: BTreeMap<_, _> = saved.pools.iter().map(|p| (&p.name, p)).collect();
        let by_name = self
            .pools
            .values()
            .map(|p| leaving.remove(&p.state.name.get()));
        let by_name: Vec<_> = by_name.collect();
        leaving.retain(|_, saved| saved.upstreams().next().is_some());
        for (pool, saved) in self.pools.values_mut().zip(by_name) {
            let is_renamed = |_: &_, saved: &mut &_| restore::is_renamed(saved, &pool.serving);
            let renamed = || Some(leaving.extract_if(.., is_renamed).next()?.1);
            if let Some(saved) = saved.or_else(renamed) {
                pool.restoring = Restoring::new(saved.clone(), hold);
            }
        }
    }

    /// Updates the pools that have news or a step due.
    pub fn update(&mut self, context: &mut Context) -> Vec<Change> {
        let mut stale = std::mem::take(&mut self.stale);
        stale.append(&mut context.checks.changed);
        let due = self.timers.iter().take_while(|(at, _)| *at <= context.now);
        stale.extend(due.map(|(_, id)| *id));

        let mut changes = Vec::new();
        for id in stale {
            let Some(pool) = self.pools.get_mut(&id) else {
                continue;
            };
            let before = pool.built.clone();
            let warmed = pool.update(context);
            changes.extend(pool.built.clone().map(|after| Change {
                before,
                after,
                warmed,
            }));
            match pool
                .warm_up
                .as_ref()
                .is_some_and(|warm_up| warm_up.for_load)
            {
                true => self.warming.insert(id),
                false => self.warming.remove(&id),
            };
            let wake_at = pool.wake_at();
            self.set_timer(id, wake_at);
        }
        changes
    }

    fn set_timer(&mut self, id: PoolId, at: Moment) {
        if let Some(earlier) = self.wake_at.remove(&id) {
            self.timers.remove(&(earlier, id));
        }
        if at != Moment::NEVER {
            self.wake_at.insert(id, at);
            self.timers.insert((at, id));
        }
    }

    pub fn wake_at(&self) -> Moment {
        self.timers.first().map_or(Moment::NEVER, |(at, _)| *at)
    }
}

/// The candidate that is named most often and not `taken` yet, which it then is. In a tie it is
/// the first, so that several which are renamed together keep their order.
pub fn likeliest<T: Copy + Ord>(
    candidates: impl Iterator<Item = T>,
    taken: &mut BTreeSet<T>,
) -> Option<T> {
    let mut votes = BTreeMap::<T, usize>::new();
    for candidate in candidates.filter(|candidate| !taken.contains(candidate)) {
        *votes.entry(candidate).or_default() += 1;
    }
    let (winner, _) = votes.into_iter().rev().max_by_key(|(_, votes)| *votes)?;
    taken.insert(winner);
    Some(winner)
}

fn place(target: &Target) -> Result<&config::Endpoint, &Query> {
    match target {
        Target::Fixed(endpoint) => Ok(endpoint),
        Target::Lookup(query) => Err(query),
    }
}
