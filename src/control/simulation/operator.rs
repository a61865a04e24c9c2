//! Takes each step of a schedule, checks what that step alone may change, and lets the run settle.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::file::{Edit, File, INTERVAL, Place, REBALANCE, SLOW_START};
use super::rule::{Checked, ensure};
use super::run::Run;
use super::schedule::{CLIENTS, Network, Step, Visitor};
use super::state_rules;
use super::view::{self, Detail, is_pending, pool_named};
use super::world::{self, Condition, NAMES, World, Zone};
use crate::config::Role;
use crate::control::Event;
use crate::pool::{Health, Pool};

/// After this, lost probes and slow look-ups have been made again.
const CATCH_UP: u64 = 8 * INTERVAL;

pub fn run(seed: u64, steps: &[Step]) -> Checked {
    let mut run = Run::start(File::first(seed), World::new(), seed)?;
    let mut saved = vec![run.file().clone()];
    for &step in steps {
        take(&mut run, step, &mut saved)?;
    }
    settle(run)
}

/// `saved` has the good files that can be rolled back to, and last the latest.
fn take(run: &mut Run, step: Step, saved: &mut Vec<File>) -> Checked {
    let (world, latest) = (&mut run.around.world, saved[saved.len() - 1].clone());
    match step {
        Step::Wait(millis) => return run.wait(millis),
        Step::Connect(visitor) => connect(run, visitor)?,
        Step::ConnectMany(first, count) => {
            for client in (0..count).map(|n| (first.client + n) % CLIENTS) {
                connect(run, Visitor { client, ..first })?;
            }
        }
        Step::Disconnect(index) if !run.clients.0.is_empty() => {
            run.clients.0.remove(index % run.clients.0.len());
        }
        Step::Disconnect(_) => {}
        Step::Backend(backend, condition) => world.backends[backend] = condition,
        Step::Promote(backend) => world.roles[backend] = Role::Primary,
        Step::Demote(backend) => world.roles[backend] = Role::Replica,
        Step::Switchover(backend) => {
            world.roles.fill(Role::Replica);
            world.roles[backend] = Role::Primary;
        }
        Step::Dns(name, zone) => {
            world.zones[name] = zone;
            run.dns_settled_at = run.around.now.plus_millis(2 * CATCH_UP);
        }
        Step::Network(network) => run.around.network = network,
        Step::Reload(edit, seed) => {
            saved.push(latest.edited(edit, seed));
            // After a refused reload, the file has more edits than this one.
            let is_only_edit = latest == *run.file();
            reload(run, saved.last().cloned(), is_only_edit.then_some(edit))?;
        }
        Step::ReloadSame => reload(run, Some(latest), None)?,
        Step::RollBack => {
            saved.truncate((saved.len() - 1).max(1));
            reload(run, saved.last().cloned(), None)?;
        }
        Step::BadFile => reload(run, None, None)?,
        Step::Crash => super::crash::crash_and_restart(run)?,
        Step::Drain(index, drained) => drain(run, index, drained)?,
        Step::Upgrade(_) | Step::UpgradeWith(..) if run.successor.is_some() => {}
        Step::Upgrade(delay) => {
            run.commit_delay = delay;
            run.request(|id| Event::Upgrade(Some(id)))?;
        }
        Step::UpgradeWith(edit, seed) => {
            saved.push(latest.edited(edit, seed));
            (run.on_disk, run.commit_delay) = (saved.last().cloned(), 0);
            run.request(|id| Event::Upgrade(Some(id)))?;
        }
    }
    run.poll()
}

fn connect(run: &mut Run, visitor: Visitor) -> Checked {
    let file = &run.files[run.files.len() - 1];
    run.clients
        .accept(visitor, file, &run.process, run.around.now)?;
    run.poll()
}

fn drain(run: &mut Run, index: usize, drained: bool) -> Checked {
    let snapshot = run.process.snapshot.clone();
    let members = snapshot
        .pools
        .iter()
        .flat_map(|p| p.members.iter().map(move |m| (p, m)));
    let members: Vec<_> = members.collect();
    let Some((pool, member)) = members.get(index % members.len().max(1)) else {
        return Ok(());
    };
    let may_decline = run.successor.is_some() || !run.unanswered.is_empty();
    run.request(|request| Event::SetDrained {
        pool: Some(pool.name.to_string()),
        upstream: member.name.to_string(),
        drained,
        request,
    })?;
    let now = run
        .process
        .snapshot
        .pool(pool.state.id)
        .and_then(|pool| pool.member(member.state.id));
    let holds = now.is_none_or(|now| now.drained == drained);
    ensure!(
        Placement,
        holds || may_decline,
        "{} is not drained = {drained}",
        member.name
    );
    Ok(())
}

fn reload(run: &mut Run, file: Option<File>, edit: Option<Edit>) -> Checked {
    let (old, before) = (run.file().clone(), run.process.snapshot.clone());
    let was_idle = run.loading_since.is_none() && run.unanswered.is_empty();
    let is_same = file.as_ref().is_none_or(|file| *file == old);
    let renames = matches!(edit, Some(Edit::RenamePool | Edit::RenameUpstream));
    let detail = if is_same {
        Detail::Everything
    } else {
        Detail::Nameless
    };
    let observed = (is_same || renames).then(|| view::observe(&before, detail));
    let connections = run.clients.connections().count();
    let is_free = |name: &str| {
        run.clients.connections().all(|(_, c)| {
            let upstream = c.lease.upstream();
            let has_name = *upstream.name.get() == *name || *upstream.pool.name.get() == *name;
            !has_name
                || c.pool(&before)
                    .is_some_and(|pool| pool.member(upstream.id).is_some())
        })
    };
    let mut names = file.iter().flat_map(|file| &file.pools);
    let takes_free_names =
        names.all(|p| is_free(&p.name) && p.upstreams.iter().all(|u| is_free(&u.name)));
    let undecided = before.pools.iter().any(|p| {
        p.discovery.is_some()
            || p.members
                .iter()
                .any(|m| m.addresses.is_empty() || is_pending(m))
    });
    let was_settled = !undecided;
    let undecided = undecided || run.around.now < run.dns_settled_at;
    let homes = state_rules::homes(&before);

    run.on_disk = file;
    run.request(|id| Event::Reload(Some(id)))?;
    let (new, after) = (run.file(), &run.process.snapshot);
    let is_unobservable = is_same
        || (renames
            && was_idle
            && takes_free_names
            && !undecided
            && run.on_disk.as_ref() == Some(new));
    if let Some(observed) =
        observed.filter(|_| is_unobservable && run.clients.connections().count() <= connections)
    {
        let difference = view::difference(&observed, &view::observe(after, detail));
        ensure!(
            Sameness,
            difference.is_none(),
            "in a reload, {}",
            difference.unwrap()
        );
    }
    if !was_idle {
        return Ok(());
    }
    // A pool with nothing to warm waits for no other.
    for wanted in &new.pools {
        let was = old.pool(&wanted.name).filter(|was| {
            let is_known = |u: &super::file::Upstream| {
                was.upstreams
                    .iter()
                    .any(|w| (&w.name, w.place) == (&u.name, u.place))
            };
            let (a, b) = (was.settings, wanted.settings);
            (a.checked, a.role) == (b.checked, b.role) && wanted.upstreams.iter().all(is_known)
        });
        let holds =
            pool_named(after, &wanted.name).is_some_and(|p| state_rules::is_in_effect(wanted, p));
        ensure!(
            Reloading,
            was.is_none() || holds,
            "pool {} waits, with nothing to warm",
            wanted.name
        );
    }
    // What is being replaced serves on, unless it waits for the same look-ups and checks itself.
    let replaces = matches!(
        edit,
        Some(Edit::Add | Edit::Readdress | Edit::ReplaceAll | Edit::NewPool)
    );
    if replaces && was_settled && run.loading_since.is_some() {
        for (was, is) in homes.iter().zip(state_rules::homes(after)) {
            ensure!(
                Reloading,
                was.is_none() || is.is_some(),
                "a key of {was:?} is not served during a warm-up"
            );
        }
    }
    Ok(())
}

fn settle(mut run: Run) -> Checked {
    run.around.network = Network::Quick;
    for condition in &mut run.around.world.backends {
        if *condition == Condition::HangingUp {
            *condition = Condition::Healthy;
        }
    }
    run.wait(CATCH_UP)?;
    ensure!(
        Settling,
        run.unanswered.is_empty(),
        "a command is never answered"
    );
    check_last_good_answers(&run)?;

    let mut lasts = 2 * INTERVAL + REBALANCE;
    for zone in run
        .around
        .world
        .zones
        .iter_mut()
        .filter(|zone| !matches!(zone, Zone::Has(_)))
    {
        (*zone, lasts) = (Zone::Has(0b111), CATCH_UP);
    }
    run.wait(lasts)?;
    for _ in 0..8 {
        let pools = &run.process.snapshot.pools;
        let mut members = pools
            .iter()
            .flat_map(|pool| &pool.members)
            .flat_map(|m| &m.addresses);
        let is_late = members.any(|a| {
            a.health.is_down() && run.around.world.condition(a.endpoint()) == Condition::Healthy
        });
        if is_late || pools.iter().any(|pool| pool.is_ramping()) {
            run.wait(SLOW_START / 2)?;
        }
    }

    let mut fresh = Run::start(run.file().clone(), run.around.world.clone(), 0)?;
    let is_undecided = |pool: &Arc<Pool>| {
        let mut addresses = pool.members.iter().flat_map(|member| &member.addresses);
        pool.discovery.is_some()
            || pool.members.iter().any(is_pending)
            || addresses.any(|a| a.health == Health::Pending)
    };
    fresh.wait(INTERVAL / 2)?;
    while fresh.process.snapshot.pools.iter().any(is_undecided) {
        fresh.wait(INTERVAL / 2)?;
    }
    let snapshot = run.process.snapshot.clone();
    for pool in &snapshot.pools {
        for member in pool.members.iter().filter(|member| member.drained) {
            fresh.request(|request| Event::SetDrained {
                pool: Some(pool.name.to_string()),
                upstream: member.name.to_string(),
                drained: true,
                request,
            })?;
        }
    }
    while fresh
        .process
        .snapshot
        .pools
        .iter()
        .any(|pool| pool.is_ramping())
    {
        fresh.wait(SLOW_START)?;
    }
    let [settled, fresh] =
        [&snapshot, &fresh.process.snapshot].map(|s| view::observe(s, Detail::Settled));
    let difference = view::difference(&fresh, &settled);
    ensure!(
        Settling,
        difference.is_none(),
        "a fresh start's {}",
        difference.unwrap()
    );

    let listed = snapshot
        .pools
        .iter()
        .flat_map(|pool| &pool.members)
        .flat_map(|m| &m.addresses);
    let listed: BTreeSet<_> = listed.map(|address| address.state.id).collect();
    let strays = run
        .process
        .probes
        .keys()
        .any(|probe| !listed.contains(&probe.address));
    ensure!(
        Settling,
        !strays,
        "an address that has left is still probed"
    );
    while let Some(client) = run
        .clients
        .0
        .iter()
        .position(|client| client.connection.is_some())
    {
        run.clients.0.remove(client);
        run.poll()?;
    }
    run.wait(20)?;
    let waits = run
        .clients
        .0
        .iter()
        .filter(|client| client.connection.is_none())
        .count();
    ensure!(
        Counts,
        waits == 0 || run.clients.connections().count() > 0,
        "{waits} clients wait for ever"
    );
    Ok(())
}

/// Each name's members are those of its last good answer, whatever has failed since.
fn check_last_good_answers(run: &Run) -> Checked {
    for wanted in &run.file().pools {
        let pool = pool_named(&run.process.snapshot, &wanted.name).unwrap();
        for name in
            (0..NAMES.len()).filter(|&n| wanted.upstreams.iter().any(|u| u.place == Place::Name(n)))
        {
            let all = Vec::from_iter(world::behind(name, 0b111));
            let endpoints = pool.members.iter().flat_map(|member| member.endpoints());
            let has =
                BTreeSet::from_iter(endpoints.map(world::backend).filter(|b| all.contains(b)));
            let known = run.process.last_good[name];
            let [least, most] = [known.least, known.most]
                .map(|mask| BTreeSet::from_iter(world::behind(name, mask)));
            let holds = least.is_subset(&has) && has.is_subset(&most);
            ensure!(
                Settling,
                holds,
                "{} has {has:?}, and its last good answer {least:?}",
                NAMES[name]
            );
        }
    }
    Ok(())
}
