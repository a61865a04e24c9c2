//! One pool: the version that serves, and the one that is being warmed to replace it.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;

use super::address::Check;
use super::checks::Checks;
use super::event::{DrainChange, Effect, Notice};
use super::in_use::Choice;
use super::lookups::Lookups;
use super::members::{self, Answers, Listing};
use super::registry::Registry;
use super::restore::Restoring;
use super::saved::SavedPool;
use super::standing::Standings;
use super::version::{PoolVersion, Settings};
use crate::config::{self, Balance, Query, Role};
use crate::pool::{AddressId, Health, InUse, LoadId, Moment, Pool, PoolSpec, PoolState, Ramp};
use crate::ring::Weight;

/// Lets the verdict of a check that times out arrive before the wait for it ends.
const VERDICT_GRACE: Duration = Duration::from_millis(100);
/// What a warm-up allows for look-ups: as long as a first one waits for a name server.
const LOOKUP_WAIT: Duration = Duration::from_secs(2);
/// However long a check may take, a reload or an upgrade waits no longer than this.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// How often a new primary looks whether the former one's connections are gone.
const TAKEOVER_POLL: Duration = Duration::from_millis(5);
/// Steps of a slow start.
const RAMP_STEPS: u32 = 50;
const RAMP_STEP_BOUNDS: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(1));

/// What all pools share.
pub struct Context<'a> {
    pub checks: &'a mut Checks,
    pub lookups: &'a Lookups,
    pub registry: &'a mut Registry,
    pub effects: &'a mut Vec<Effect>,
    /// Nothing serves yet, in this process or another.
    pub starting: bool,
    pub now: Moment,
}

pub struct PoolControl {
    pub state: Arc<PoolState>,
    pub serving: PoolVersion,
    pub next: Option<PoolVersion>,
    /// The first load whose file no longer describes `serving`.
    superseded_by: Option<LoadId>,
    pub standings: Standings,
    pub restoring: Restoring,
    pub warm_up: Option<WarmUp>,
    /// As in the latest snapshot.
    pub built: Option<Arc<Pool>>,
    /// It is in no earlier file, and has not been warmed yet.
    is_new: bool,
    /// Otherwise it was in the first file, and nothing can serve in its place.
    is_from_reload: bool,
    /// Why the latest discovered members are not in use.
    pub refusal: Option<String>,
    /// DNS has news for it.
    pub relist: bool,
}

/// The wait for the first checks and look-ups of what has changed.
pub struct WarmUp {
    pub addresses: Vec<AddressId>,
    pub names: Vec<Query>,
    until: Moment,
    /// Otherwise a reweight has overtaken it.
    holds_back_next: bool,
    /// A change of the file waits for it, and not only one in DNS.
    pub for_load: bool,
}

impl PoolControl {
    pub fn new(
        state: Arc<PoolState>,
        config: Arc<config::Pool>,
        check: Arc<Check>,
        context: &mut Context,
    ) -> Self {
        let settings = Settings {
            first_load: check.id.load,
            config,
            check,
        };
        let mut pool = Self {
            state,
            serving: PoolVersion {
                settings: settings.clone(),
                upstreams: Vec::new(),
                answers: Answers::new(),
                undiscovered: Vec::new(),
            },
            next: None,
            superseded_by: None,
            standings: Standings::default(),
            restoring: Restoring::default(),
            warm_up: None,
            built: None,
            is_new: true,
            is_from_reload: settings.first_load > LoadId::FIRST,
            refusal: None,
            relist: false,
        };
        pool.stage(settings, true, context);
        pool.swap(context);
        pool
    }

    /// The latest version.
    pub fn wanted(&self) -> &PoolVersion {
        self.next.as_ref().unwrap_or(&self.serving)
    }

    pub fn versions(&self) -> impl Iterator<Item = &PoolVersion> {
        [&self.serving].into_iter().chain(&self.next)
    }

    pub fn load(&mut self, config: Arc<config::Pool>, check: Arc<Check>, context: &mut Context) {
        let is_other = self.serving.settings.config != config;
        self.superseded_by = is_other.then(|| self.superseded_by.unwrap_or(check.id.load));
        let same = self.versions().find(|v| v.settings.config == config);
        let changed = self.wanted().settings.config != config;
        let settings = Settings {
            first_load: same.map_or(check.id.load, |same| same.settings.first_load),
            config,
            check,
        };
        self.stage(settings, changed, context);
    }

    /// For a pool that has not served yet: follows DNS at once, with nothing to keep meanwhile.
    pub fn relist_now(&mut self, context: &mut Context) {
        self.stage(self.wanted().settings.clone(), false, context);
        self.swap(context);
    }

    /// It has left the file, and only serves on until what replaces it is warm.
    pub fn retire(&mut self, context: &mut Context) {
        (self.warm_up, self.relist) = (None, false);
        let dropped = self.next.take();
        self.release(dropped, context);
    }

    pub fn remove(mut self, checks: &mut Checks) {
        let next = self.next.take();
        for id in [self.serving]
            .iter()
            .chain(&next)
            .flat_map(|v| v.addresses())
        {
            checks.remove(id);
        }
    }

    /// Makes the next version, and begins to warm what is new in it.
    fn stage(&mut self, settings: Settings, file_changed: bool, context: &mut Context) {
        let listing = self.list(&settings.config, context);
        let earlier: Vec<_> = self.versions().collect();
        let shared = (&mut *context.checks, &mut *context.registry);
        let next = PoolVersion::new(
            settings,
            listing,
            &self.state,
            &earlier,
            shared,
            context.now,
        );
        self.warm_up = self.plan_warm_up(&next, file_changed, context);
        let dropped = self.next.replace(next);
        self.release(dropped, context);
    }

    fn list(&mut self, config: &config::Pool, context: &mut Context) -> Listing {
        let listed = members::list(config, context.lookups, &self.wanted().answers);
        let listing = listed.unwrap_or_else(|reason| {
            let failed = |query: &Query| (query.clone(), Err(reason.as_str().into()));
            let answers = members::queries(config).map(failed).collect();
            Listing {
                refusal: Some(reason),
                ..Listing::new(config, answers, &context.lookups.own)
            }
        });
        if let Some(reason) = listing
            .refusal
            .clone()
            .filter(|_| self.refusal != listing.refusal)
        {
            let pool = self.state.name.get();
            let notice = Notice::MembersRejected { pool, reason };
            context.effects.push(Effect::Log(notice));
        }
        self.refusal = listing.refusal.clone();
        listing
    }

    fn plan_warm_up(&self, next: &PoolVersion, changed: bool, context: &Context) -> Option<WarmUp> {
        let current = self.warm_up.as_ref();
        let awaited: HashSet<_> = current.iter().flat_map(|w| w.addresses.clone()).collect();
        let asked: HashSet<_> = current.iter().flat_map(|w| &w.names).collect();
        let known: HashSet<_> = self.versions().flat_map(PoolVersion::addresses).collect();
        let unresolved: HashSet<_> = self.versions().flat_map(PoolVersion::unresolved).collect();

        let weighted = next
            .upstreams
            .iter()
            .filter(|u| u.listed.weight > Weight::ZERO);
        let addresses: Vec<_> = weighted
            .flat_map(|upstream| upstream.addresses.iter().copied())
            .filter(|id| !known.contains(id) || awaited.contains(id))
            .filter(|&id| context.checks[id].tracker.health == Health::Pending)
            .collect();
        let names = next.unresolved();
        let names: Vec<_> = names
            .filter(|name| !unresolved.contains(name) || asked.contains(name))
            .cloned()
            .collect();
        if addresses.is_empty() && names.is_empty() {
            return None;
        }

        let check = next.settings.check.settings.timeout + VERDICT_GRACE;
        let wait = match names.is_empty() {
            _ if context.starting => check,
            true => check.min(LONGEST_WAIT),
            false => (check + LOOKUP_WAIT).min(LONGEST_WAIT),
        };
        let has_more = addresses.iter().any(|id| !awaited.contains(id))
            || names.iter().any(|name| !asked.contains(name));
        // Only the operator extends the wait. Answers that keep changing would never let it end.
        let until = match current {
            Some(current) if !(changed && has_more) => current.until.min(context.now.plus(wait)),
            _ => context.now.plus(wait),
        };
        // A reweight does not wait for what only DNS has brought.
        let overtakes =
            changed && !has_more && self.serving.settings.config == self.wanted().settings.config;
        Some(WarmUp {
            holds_back_next: !overtakes,
            addresses,
            names,
            until,
            for_load: (changed && !overtakes) || current.is_some_and(|warm_up| warm_up.for_load),
        })
    }

    fn swap(&mut self, context: &mut Context) {
        let Some(next) = self.next.take() else {
            return;
        };
        self.superseded_by = None;
        self.report_last_failures(&next, context);
        for upstream in &next.upstreams {
            let name = &upstream.listed.name;
            if upstream.state.name.get() != *name {
                upstream.state.name.set(name.clone());
                context.registry.note_upstream(name, &upstream.state);
            }
        }
        let replaced = std::mem::replace(&mut self.serving, next);
        self.release(Some(replaced), context);
    }

    /// A failure that ends a warm-up early would otherwise be in no snapshot, and so in no log.
    fn report_last_failures(&self, next: &PoolVersion, context: &mut Context) {
        for upstream in &self.serving.upstreams {
            let served = self
                .standings
                .last
                .get(&upstream.state.id)
                .is_some_and(|last| last.serving);
            if let (true, Health::Down(reason)) = (served, upstream.health(context.checks))
                && !next.addresses().any(|id| upstream.addresses.contains(&id))
            {
                let (pool, upstream) = (self.state.name.get(), upstream.listed.name.clone());
                context.effects.push(Effect::Log(Notice::LeftDown {
                    pool,
                    upstream,
                    reason,
                }));
            }
        }
    }

    /// Forgets the addresses and drains that only `dropped` had.
    fn release(&mut self, dropped: Option<PoolVersion>, context: &mut Context) {
        let Some(dropped) = dropped else {
            return;
        };
        let kept: HashSet<_> = self.versions().flat_map(PoolVersion::addresses).collect();
        for id in dropped.addresses().filter(|id| !kept.contains(id)) {
            context.checks.remove(id);
        }
        if self.standings.drained.is_empty() {
            return;
        }
        let upstreams = self.versions().flat_map(|version| &version.upstreams);
        let kept: HashSet<_> = upstreams.map(|upstream| upstream.state.id).collect();
        for upstream in dropped.upstreams {
            let id = upstream.state.id;
            if !kept.contains(&id) && self.standings.drained.remove(&id) {
                context.effects.push(Effect::Log(Notice::Drain {
                    pool: self.state.name.get(),
                    upstream: upstream.listed.name,
                    change: DrainChange::Ended,
                }));
            }
        }
    }

    pub fn to_save(&self) -> SavedPool {
        (self.restoring).to_save(self.state.name.get(), self.versions(), &self.standings)
    }

    /// Takes the steps that are due, and builds the pool anew. Returns whether it has just been
    /// warmed for the first time.
    pub fn update(&mut self, context: &mut Context) -> bool {
        if std::mem::take(&mut self.relist) {
            self.stage(self.wanted().settings.clone(), false, context);
        }
        let (wanted, standings) = (
            self.next.as_ref().unwrap_or(&self.serving),
            &mut self.standings,
        );
        let notices =
            (self.restoring).restore_drains(wanted, standings, context.lookups, context.now);
        context.effects.extend(notices.into_iter().map(Effect::Log));
        self.warm_up.take_if(|warm_up| warm_up.is_over(context));
        let warmed = self.is_new && self.warm_up.is_none();
        self.is_new &= !warmed;
        // Members that cannot serve are not worth keeping, and clients can wait for the new ones.
        let holds_back = |w: &WarmUp| w.holds_back_next && w.is_ahead_of(&self.serving);
        let waits = self.warm_up.as_ref().is_some_and(holds_back);
        if !waits || !self.has_primary(context.checks) {
            self.swap(context);
        }
        self.build(context);
        warmed
    }

    fn has_primary(&self, checks: &Checks) -> bool {
        self.serving.upstreams.iter().any(|upstream| {
            let (listed, id) = (&upstream.listed, upstream.state.id);
            let enabled = listed.weight > Weight::ZERO && !self.standings.drained.contains(&id);
            enabled && !listed.tier.backup && upstream.health(checks) == Health::Up
        })
    }

    fn build(&mut self, context: &mut Context) {
        if self.serving.settings.config.policy.close_when_down {
            self.serving
                .addresses()
                .for_each(|id| context.checks.close_if_ejected(id));
        }
        if self.serving.settings.config.health.role == Some(Role::Primary) {
            (self.standings).recheck_others(&self.serving, context.checks, context.now);
        }
        let (checks, now) = (&*context.checks, context.now);
        let (members, discovery) = self.standings.advance(&self.serving, checks, now);
        let Settings {
            config, first_load, ..
        } = &self.serving.settings;
        (self.restoring).restore_choice(&self.serving, &mut self.standings, checks);
        let choice = &mut self.standings.choice;
        let in_use = match config.policy.balance {
            Balance::First if self.restoring.holds_choice() => Some(InUse::Undecided),
            Balance::First => {
                let counts = (&*self.state, &*context.registry);
                Some(choice.update((&members, discovery), config, counts))
            }
            _ => {
                *choice = Choice::default();
                None
            }
        };
        let spec = PoolSpec {
            name: self.state.name.get(),
            state: self.state.clone(),
            version: checks.version,
            built_at: now,
            policy: config.policy,
            check_timeout: config.health.check.as_ref().map(|_| config.health.timeout),
            role: config.health.role,
            members,
            discovery,
            in_use,
            loads: *first_load..self.superseded_by.unwrap_or(LoadId::LAST),
            warming: self.is_new && self.is_from_reload,
            down_since: self.standings.down_since,
        };
        match Pool::new(spec, self.built.as_deref()) {
            Ok(pool) => self.built = Some(Arc::new(pool)),
            Err(error) => context.effects.push(Effect::Log(Notice::MembersRejected {
                pool: self.state.name.get(),
                reason: error.to_string(),
            })),
        }
    }

    pub fn wake_at(&self) -> Moment {
        let ramping = self.built.as_ref().filter(|pool| pool.is_ramping());
        let ramp_step = ramping.and_then(|pool| {
            let (span, (shortest, longest)) = (pool.policy.slow_start?, RAMP_STEP_BOUNDS);
            let step = (span / RAMP_STEPS).clamp(shortest, longest);
            let ends = pool.members.iter().filter_map(|member| match member.ramp {
                Ramp::Since(began) => Some(began.plus(span)),
                Ramp::Over | Ramp::Owed => None,
            });
            ends.chain([pool.built_at.plus(step)]).min()
        });
        let taking_over = self
            .built
            .iter()
            .filter(|pool| matches!(pool.in_use, Some(InUse::Next(_))));
        let takeover = taking_over.map(|pool| pool.built_at.plus(TAKEOVER_POLL));
        let warm = self.warm_up.as_ref().map(|warm_up| warm_up.until);
        ramp_step
            .into_iter()
            .chain(warm)
            .chain(takeover)
            .chain(self.restoring.wake_at())
            .min()
            .unwrap_or(Moment::NEVER)
    }
}

impl WarmUp {
    /// Otherwise `serving` awaits all that is left too, and is no better than the next version.
    fn is_ahead_of(&self, serving: &PoolVersion) -> bool {
        let addresses: HashSet<_> = serving.addresses().collect();
        let names: HashSet<_> = serving.unresolved().collect();
        self.addresses.iter().any(|id| !addresses.contains(id))
            || self.names.iter().any(|name| !names.contains(name))
    }

    fn is_over(&mut self, context: &Context) -> bool {
        let is_pending = |id: &AddressId| context.checks[*id].tracker.health == Health::Pending;
        self.addresses.retain(is_pending);
        (self.addresses.is_empty() && self.names.is_empty()) || self.until <= context.now
    }
}
