//! What an operator asks of one upstream: `drain`, `enable`, and a check out of turn.

use std::sync::Arc;

use super::checks::Checks;
use super::event::{Declined, DrainChange, Effect, Notice, RequestId};
use super::pool::PoolControl;
use super::pools::Pools;
use super::version::Upstream;
use crate::config::Endpoint;
use crate::pool::{Health, Member, Moment, PoolId};
use crate::ring::Weight;

/// A pool, or `None` for every pool that has the upstream, and the upstream's name.
pub type Target<'a> = (Option<&'a str>, &'a str);

/// The names of the pools in which it was done.
type Outcome = Result<Vec<String>, Declined>;

pub fn answer(outcome: Outcome, request: RequestId) -> Effect {
    match outcome {
        Ok(pools) => Effect::Done(pools, request),
        Err(declined) => Effect::Decline(declined, request),
    }
}

pub fn set_drained(
    pools: &mut Pools,
    (pool, name): Target,
    drained: bool,
    effects: &mut Vec<Effect>,
) -> Outcome {
    let (chosen, mut found) = (choose(pools, pool)?, Vec::new());
    for (pool_name, id) in &chosen {
        let Some(pool) = pools.get(*id) else {
            continue;
        };
        let upstream = find(pool, name).map(|upstream| upstream.state.id);
        let is_drained = match upstream {
            Some(upstream) => pool.standings.drained.contains(&upstream),
            None if !drained && pool.restoring.has_drain(name) => true,
            None => continue,
        };
        found.push(pool_name.to_string());
        let Some(pool) = (is_drained != drained).then(|| pools.touch(*id)).flatten() else {
            continue;
        };
        match upstream {
            Some(upstream) if drained => _ = pool.standings.drained.insert(upstream),
            Some(upstream) => _ = pool.standings.drained.remove(&upstream),
            None => pool.restoring.cancel_drain(name),
        }
        effects.push(Effect::Log(Notice::Drain {
            pool: pool_name.clone(),
            upstream: name.into(),
            change: match drained {
                true => DrainChange::Drained(serving(pool)),
                false => DrainChange::Enabled(serving(pool)),
            },
        }));
    }
    match found.is_empty() {
        true => Err(unknown(
            name,
            chosen.iter().flat_map(|(_, id)| pools.get(*id)),
        )),
        false => Ok(found),
    }
}

/// Returns only the pools that have checks.
pub fn check_now(pools: &Pools, (pool, name): Target, checks: &mut Checks, now: Moment) -> Outcome {
    let checked = choose(pools, pool)?.into_iter().filter_map(|(pool, id)| {
        let addresses = find(pools.get(id)?, name)?.addresses.iter();
        let checked = addresses.filter(|&&id| checks.check_now(id, now));
        (checked.count() > 0).then(|| pool.to_string())
    });
    Ok(checked.collect())
}

/// The pool of this name, or all, by name.
fn choose(pools: &Pools, wanted: Option<&str>) -> Result<Vec<(Arc<str>, PoolId)>, Declined> {
    let mut all = Vec::from_iter(pools.iter().map(|p| (p.state.name.get(), p.state.id)));
    all.sort();
    let Some(wanted) = wanted else {
        return Ok(all);
    };
    let found = all.iter().find(|(name, _)| &**name == wanted).cloned();
    let names = all.iter().map(|(name, _)| &**name);
    Ok(vec![
        found.ok_or_else(|| Declined::unknown("pool", wanted, names))?,
    ])
}

fn find<'a>(pool: &'a PoolControl, name: &str) -> Option<&'a Upstream> {
    let mut upstreams = pool.versions().flat_map(|version| &version.upstreams);
    upstreams.find(|upstream| &*upstream.listed.name == name)
}

/// How many upstreams will be up and in service in the next snapshot.
fn serving(pool: &PoolControl) -> usize {
    let members = pool.built.iter().flat_map(|built| &built.members);
    let is_sound = |member: &&Member| member.health == Health::Up && member.weight > Weight::ZERO;
    let is_enabled = |member: &&Member| !pool.standings.drained.contains(&member.state.id);
    members.filter(is_sound).filter(is_enabled).count()
}

/// Someone who knows a server by its address is told its name.
fn unknown<'a>(name: &str, pools: impl Iterator<Item = &'a PoolControl>) -> Declined {
    let upstreams = pools.flat_map(|pool| &pool.serving.upstreams);
    let upstreams = Vec::from_iter(upstreams.map(|upstream| &upstream.listed));
    let is_there = |host: Option<&str>, endpoint: &Endpoint| {
        let shown = endpoint.to_string();
        let (ip, port) = shown.rsplit_once(':').unwrap_or_default();
        let is_host = |host: &str| name == host || name == format!("{host}:{port}");
        is_host(ip) || name == ip.trim_matches(['[', ']']) || host.is_some_and(is_host)
    };
    let there = (upstreams.iter())
        .filter(|u| (u.endpoints().iter()).any(|endpoint| is_there(u.host.as_deref(), endpoint)));
    let mut there = Vec::from_iter(there.map(|upstream| format!("`{}`", upstream.name)));
    there.sort();
    there.dedup();
    if there.is_empty() {
        return Declined::unknown("upstream", name, upstreams.iter().map(|u| &*u.name));
    }
    let more = if there.len() > 5 { " and more" } else { "" };
    let names = there[..there.len().min(5)].join(", ");
    Declined(format!(
        "no upstream is named `{name}`; that is the address of {names}{more}"
    ))
}
