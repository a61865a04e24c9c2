//! What must hold of each snapshot, and of the step from one to the next.

use super::client::Clients;
use super::client_rules::called_for;
use super::file::{self, File, Place};
use super::rule::{Checked, ensure};
use super::schedule::Visitor;
use super::view::{self, is_pending, member_named, pool_named, serves};
use super::world;
use crate::config::{Balance, Endpoint};
use crate::pool::{Health, Member, Moment, Pick, Pool, Review, Route, Snapshot};
use crate::ring::Key;

/// Two snapshots in a row. Across an upgrade, ids mean nothing, and only names can be compared.
pub struct Transition<'a> {
    pub before: &'a Snapshot,
    pub after: &'a Snapshot,
    pub is_upgrade: bool,
}

impl<'a> Transition<'a> {
    fn pool_before(&self, pool: &Pool) -> Option<&'a Pool> {
        match self.is_upgrade {
            true => pool_named(self.before, &pool.name),
            false => self.before.pool(pool.state.id).map(|pool| &**pool),
        }
    }

    /// The pool that an upgrade has renamed to `pool`, if `member` was in it and still is.
    fn renamed_from(&self, pool: &Pool, member: &str) -> Option<&'a Pool> {
        let earlier = self.before.pools.iter().map(|earlier| &**earlier);
        let mut gone = earlier.filter(|earlier| pool_named(self.after, &earlier.name).is_none());
        gone.find(|earlier| {
            let was = member_named(earlier, member);
            was.is_some_and(|was| self.same_member(pool, was).is_some())
        })
    }

    fn same_member<'p>(&self, pool: &'p Pool, member: &Member) -> Option<&'p Member> {
        match self.is_upgrade {
            true => member_named(pool, &member.name).or_else(|| {
                let mut members = pool.members.iter().filter(|m| !m.addresses.is_empty());
                members.find(|other| other.endpoints().eq(member.endpoints()))
            }),
            false => pool.members.iter().find(|m| m.state.id == member.state.id),
        }
    }

    pub fn check(&self) -> Checked {
        for after in &self.after.pools {
            let before = self.pool_before(after);
            if before.is_some_and(|before| std::ptr::eq(before, &**after)) {
                continue;
            }
            self.check_waiting_keys(before, after)?;
            check_ramped_share(after)?;
            if let Some(before) = before {
                self.check_stability(before, after)?;
                self.check_memory(before, after)?;
            }
        }
        Ok(())
    }

    /// A member that is not checked yet may leave its keys to others only where they already were.
    fn check_waiting_keys(&self, before: Option<&Pool>, after: &Pool) -> Checked {
        for member in after
            .members
            .iter()
            .filter(|m| is_pending(m) && !m.holds_keys)
        {
            let was = before.and_then(|before| self.same_member(before, member));
            let served = before
                .into_iter()
                .flat_map(|pool| &pool.members)
                .filter(|m| serves(m));
            let mut stay = served.map(|m| self.same_member(after, m));
            let have_homes = stay.clone().all(|m| m.is_some())
                && stay.any(|m| m.is_some_and(|m| serves(m) && m.tier <= member.tier));
            let is_joining = have_homes && was.is_none_or(|was| !serves(was) && !was.holds_keys);
            ensure!(
                Placement,
                is_joining || self.is_upgrade,
                "the keys of {} go elsewhere during its first check",
                member.name
            );
        }
        Ok(())
    }

    fn check_stability(&self, before: &Pool, after: &Pool) -> Checked {
        if !(before.policy.balance.hashes() && after.policy.balance.hashes()) {
            return Ok(());
        }
        let is_unchanged = |name: &str| {
            let (Some(old), Some(new)) = (member_named(before, name), member_named(after, name))
            else {
                return false;
            };
            let place = |member: &Member| (member.effective_weight, member.tier);
            serves(old) && (serves(new) || is_pending(new)) && place(old) == place(new)
        };
        for key in Visitor::samples().map(Visitor::key) {
            if let (Some(from), Some(to)) = (before.owner(&key), after.owner(&key))
                && from.name != to.name
            {
                let has_cause = !is_unchanged(&from.name) || !is_unchanged(&to.name);
                ensure!(
                    Stability,
                    has_cause,
                    "a key moves from {} to {}",
                    from.name,
                    to.name
                );
            }
        }
        Ok(())
    }

    /// A newcomer starts slowly, and `failback = false` stays with an upstream that serves.
    fn check_memory(&self, before: &Pool, after: &Pool) -> Checked {
        for member in after.members.iter().filter(|member| serves(member)) {
            let was = self.same_member(before, member);
            let others_served = before.members.iter().any(serves);
            let returns = was.map_or(others_served, |was| !serves(was) && !is_pending(was));
            let starts_slowly = member.effective_weight < member.weight;
            let must = returns && after.policy.slow_start.is_some() && !self.is_upgrade;
            ensure!(
                Placement,
                !must || starts_slowly,
                "{} has no slow start",
                member.name
            );
            // Its former name may have gone to another address, and the choice with it.
            let is_heir =
                |was: &Member| was.name == member.name || member_named(after, &was.name).is_none();
            if !after.policy.failback
                && was.is_some_and(|was| before.is_chosen(was) && is_heir(was))
            {
                let endpoint = |pool: &Pool| pool.chosen().map(|server| server.endpoint.clone());
                ensure!(
                    OnePrimary,
                    after.is_chosen(member)
                        || (after.is_exclusive() && endpoint(after) == endpoint(before)),
                    "{} is given up while it serves",
                    member.name
                );
            }
        }
        Ok(())
    }

    /// Tells the model's connections what has happened to their addresses and their keys' owners.
    pub fn inform(&self, clients: &mut Clients) {
        for connection in clients.0.iter_mut().filter_map(|c| c.connection.as_mut()) {
            let Some(after) = connection.pool(self.after) else {
                (connection.placed.ejected, connection.placed.passed_over) = (false, None);
                continue;
            };
            let before = self.pool_before(after);
            let listed = |pool: &'a Pool| {
                let addresses = pool.members.iter().flat_map(|member| &member.addresses);
                addresses
                    .into_iter()
                    .find(|a| a.endpoint() == connection.endpoint())
            };
            let (was, is) = (before.and_then(listed), listed(after));
            let is_same = was
                .zip(is)
                .is_some_and(|(was, is)| was.state.id == is.state.id);
            let went_down = was
                .zip(is)
                .is_some_and(|(was, is)| was.health == Health::Up && is.health.is_down());
            let placed = &mut connection.placed;
            placed.ejected |= went_down && after.policy.close_when_down;
            placed.ejected &= is_same && !self.is_upgrade;
            placed.passed_over = placed.passed_over.take().and_then(|name| {
                let Some(before) = before.or_else(|| self.renamed_from(after, &name)) else {
                    return Some(name);
                };
                let was = member_named(before, &name)?;
                let is = self.same_member(after, was)?;
                (serves(was) || !serves(is)).then(|| is.name.clone())
            });
        }
    }
}

/// Of a burst of short connections, a newcomer takes no more than its slow start allows, although
/// it has the fewest open.
fn check_ramped_share(pool: &Pool) -> Checked {
    const BURST: u64 = 64;
    let is_plain = |member: &Member| member.max_connections.is_none();
    let serving = || pool.members.iter().filter(|member| serves(member));
    let rotates = [Balance::RoundRobin, Balance::LeastConnections].contains(&pool.policy.balance);
    if !rotates || !pool.is_ramping() || !pool.members.iter().all(is_plain) {
        return Ok(());
    }
    let tier = serving().map(|member| member.tier).min();
    let rivals = || serving().filter(|member| Some(member.tier) == tier);
    let weight = |member: &Member| u64::from(member.effective_weight.thousandths());
    let is_new = |member: &&Member| member.effective_weight < member.weight;
    let ramped: u64 = rivals().filter(is_new).map(weight).sum();
    let allowed = BURST * ramped / rivals().map(weight).sum::<u64>().max(1);
    let rounding = 2 * rivals().count() as u64;
    let goes_to_newcomer = |_: &u64| match pool.pick(&Key::name(b"any"), &[]) {
        Pick::Placed(lease) => pool.member(lease.upstream().id).filter(is_new).is_some(),
        _ => false,
    };
    let taken = (0..BURST).filter(goes_to_newcomer).count() as u64;
    ensure!(
        Placement,
        taken <= allowed + rounding,
        "the newcomers of {} take {taken} of {BURST} clients",
        pool.name
    );
    Ok(())
}

pub fn check_counts(snapshot: &Snapshot, clients: &Clients) -> Checked {
    for frontend in &snapshot.frontends {
        let here = |visitor: Visitor| {
            file::listener_address(visitor.listener) == *frontend.state.address.get()
        };
        let (open, model) = (
            frontend.state.gate.open(),
            clients.0.iter().filter(|c| here(c.visitor)).count(),
        );
        ensure!(
            Counts,
            open == model,
            "{} counts {open} of {model}",
            frontend.state.address.get()
        );
    }
    for pool in &snapshot.pools {
        let upstreams = clients.connections().map(|(_, c)| c.lease.upstream());
        let names: Vec<_> = upstreams
            .filter(|u| u.pool.name.get() == pool.name)
            .map(|u| u.name.get())
            .collect();
        let open = pool.state.gate.open();
        ensure!(
            Counts,
            open == names.len(),
            "{} counts {open} of {}",
            pool.name,
            names.len()
        );
        for member in &pool.members {
            let (open, model) = (
                member.state.gate.open(),
                names.iter().filter(|n| **n == member.name).count(),
            );
            ensure!(
                Counts,
                open == model,
                "{} in {} counts {open} of {model}",
                member.name,
                pool.name
            );
        }
    }
    Ok(())
}

/// No open connection is one that a rule covers, unless its time to move is set.
pub fn check_all_closed(snapshot: &Snapshot, clients: &Clients) -> Checked {
    for (visitor, connection) in clients.connections().filter(|(_, c)| c.dialling.is_none()) {
        let due = connection
            .pool(snapshot)
            .map(|pool| called_for(pool, visitor, connection));
        let is_missed = match due {
            Some(Review::Close(_)) => true,
            Some(Review::Move) => connection.moves_at == Moment::NEVER,
            Some(Review::Keep) | None => false,
        };
        ensure!(
            Closing,
            !is_missed,
            "{visitor:?} on {} stays, and not {due:?}",
            connection.endpoint()
        );
    }
    Ok(())
}

/// Whether `pool` is as `wanted` describes it, as far as the file alone says.
pub fn is_in_effect(wanted: &file::Pool, pool: &Pool) -> bool {
    let listed = wanted
        .upstreams
        .iter()
        .filter(|upstream| !upstream.discovers());
    let members = pool.members.iter().filter(|member| !member.discovered);
    let agrees = |(upstream, member): (&file::Upstream, &Member)| {
        let is_there = match upstream.place {
            Place::Backend(n) => member.endpoints().eq([&Endpoint::Tcp(world::address(n))]),
            Place::Name(_) => member
                .endpoints()
                .all(|e| world::backend(e) >= world::FIXED),
        };
        let limit = member.max_connections.map(u32::from);
        is_there
            && (&*upstream.name, upstream.weight * 1000)
                == (&*member.name, member.weight.thousandths())
            && (upstream.tier(), upstream.max_connections) == (member.tier, limit)
    };
    let (settings, policy) = (wanted.settings, &pool.policy);
    (settings.balance, settings.role, settings.checked)
        == (policy.balance, pool.role, pool.check_timeout.is_some())
        && (settings.rebalance, settings.close_when_down)
            == (policy.rebalance.is_some(), policy.close_when_down)
        && listed.clone().count() == members.clone().count()
        && listed.zip(members).all(agrees)
}

pub fn check_in_effect(file: &File, snapshot: &Snapshot) -> Checked {
    for wanted in &file.pools {
        let holds =
            pool_named(snapshot, &wanted.name).is_some_and(|pool| is_in_effect(wanted, pool));
        ensure!(Reloading, holds, "pool {} is not in effect", wanted.name);
    }
    for pool in snapshot
        .pools
        .iter()
        .filter(|pool| &*pool.name != file::CROWD)
    {
        ensure!(
            Reloading,
            file.pool(&pool.name).is_some(),
            "pool {} is still there",
            pool.name
        );
    }
    for visitor in Visitor::samples() {
        let wanted = file
            .pool_for(visitor.listener, visitor.named)
            .map(|pool| &*pool.name);
        let routed = visitor.route(snapshot).map(|route| match route {
            Route::Now(pool) => &*pool.name,
            Route::Later(_) => "nowhere yet",
        });
        ensure!(
            Reloading,
            routed == wanted,
            "{visitor:?} is routed to {routed:?}"
        );
    }
    Ok(())
}

/// Whatever is in effect, a client goes only where one of `files` sends it.
pub fn check_routes(files: &[File], snapshot: &Snapshot) -> Checked {
    for visitor in Visitor::samples() {
        if let Some(Route::Now(pool)) = visitor.route(snapshot) {
            let mut wanted = files
                .iter()
                .filter_map(|file| file.pool_for(visitor.listener, visitor.named));
            ensure!(
                Reloading,
                wanted.any(|wanted| is_in_effect(wanted, pool)),
                "no file sends {visitor:?} to {}",
                pool.name
            );
        }
    }
    Ok(())
}

/// Where each sample client's key belongs, if it would be served at once.
pub fn homes(snapshot: &Snapshot) -> Vec<Option<Vec<Endpoint>>> {
    let home = |visitor: Visitor| {
        let Route::Now(pool) = visitor.route(snapshot)? else {
            return None;
        };
        let owner = view::owner(pool, &visitor.key(), |m| serves(m) || m.holds_keys)?;
        (serves(owner) && !owner.tier.backup).then(|| owner.endpoints().cloned().collect())
    };
    Visitor::samples().map(home).collect()
}
