//! Whether a client was placed, and a connection closed or kept, as the file says.

use super::client::{Client, Clients, Connection, Placed};
use super::file::File;
use super::process::Process;
use super::rule::{Checked, ensure};
use super::schedule::Visitor;
use super::view::{self, is_enabled, is_pending, member_named, serves};
use crate::config::{Balance, Role, WhenAllDown};
use crate::pool::{Address, Close, Health, InUse, Lease, Member, Pick, Pool, Review};

pub fn check_pick(
    pick: &Pick,
    pool: &Pool,
    client: &Client,
    clients: &Clients,
    file: &File,
    process: &mut Process,
) -> Checked<Option<Placed>> {
    let visitor = client.visitor;
    let untried = |address: &Address| {
        client
            .tried
            .iter()
            .all(|t| t.endpoint != *address.endpoint())
    };
    let is_open = |member: &Member| {
        let mut addresses = member.addresses.iter();
        is_enabled(member) && addresses.any(|a| a.health == Health::Up && untried(a))
    };
    let is_primary_pool = pool.role == Some(Role::Primary);
    let undecided = pool.discovery.is_some() || pool.members.iter().any(is_pending);
    let open = || pool.members.iter().filter(|member| is_open(member));
    let best_tier = open().map(|member| member.tier).min();
    let is_full = |m: &Member| {
        m.max_connections
            .is_some_and(|max| m.state.gate.open() >= max.get() as usize)
    };

    let lease = match pick {
        Pick::Placed(lease) => lease,
        Pick::Undecided => {
            // After a restart, it is the very address that was in use whose check is awaited.
            let mut addresses = pool.members.iter().flat_map(|member| &member.addresses);
            let changing = match pool.in_use {
                Some(InUse::Next(_)) => true,
                Some(InUse::Undecided) => {
                    addresses.any(|address| address.health == Health::Pending)
                }
                _ => false,
            };
            ensure!(
                Counts,
                undecided || changing,
                "{visitor:?} waits, though nothing is undecided"
            );
            return Ok(None);
        }
        Pick::Full => {
            let tier = pool
                .member_in_use()
                .filter(|m| is_open(m))
                .map(|m| m.tier)
                .or(best_tier);
            let fits =
                |m: &&Member| Some(m.tier) == tier && (!is_primary_pool || pool.is_chosen(m));
            let with_room = open().filter(fits).find(|member| !is_full(member));
            let sticky = !pool.policy.failback && !client.tried.is_empty();
            ensure!(
                Counts,
                sticky || with_room.is_none(),
                "{visitor:?} waits, though there is room"
            );
            ensure!(
                Counts,
                pool.members.iter().any(is_full),
                "{visitor:?} waits, though nothing is full"
            );
            return Ok(None);
        }
        Pick::Nowhere if is_primary_pool && !client.tried.is_empty() => return Ok(None),
        Pick::Nowhere => {
            ensure!(
                Placement,
                best_tier.is_none() && !undecided,
                "{visitor:?} is refused too soon"
            );
            let tries = pool.policy.when_all_down == WhenAllDown::Try;
            let left =
                |m: &Member| is_enabled(m) && m.health.is_down() && m.addresses.iter().any(untried);
            ensure!(
                Placement,
                !tries || !pool.members.iter().any(left),
                "{visitor:?} is refused untried"
            );
            return check_no_primary(pool, client, file).map(|()| None);
        }
    };

    let (member, address) = dialled(pool, lease).unwrap();
    let name = &member.name;
    ensure!(
        Placement,
        is_enabled(member) && untried(address),
        "{visitor:?} must not go to {name}"
    );
    let open_now = member.state.gate.open();
    let limit = member
        .max_connections
        .map_or(usize::MAX, |max| max.get() as usize);
    ensure!(
        Counts,
        open_now <= limit,
        "{name} has {open_now} connections"
    );
    let mut placed = Placed {
        displaced: false,
        passed_over: None,
        ejected: false,
    };
    if address.health != Health::Up {
        let tries = pool.policy.when_all_down == WhenAllDown::Try && address.health.is_down();
        ensure!(
            Placement,
            tries && best_tier.is_none() && !undecided,
            "{name} is {:?}",
            address.health
        );
        check_no_primary(pool, client, file)?;
    } else {
        let passed =
            pool.check_timeout.is_none() || process.histories.of(address.state.id).has_passed;
        ensure!(
            Placement,
            passed,
            "{} has passed no check",
            address.endpoint()
        );
        if pool.policy.failback {
            let awaited = pool
                .members
                .iter()
                .filter(|m| is_pending(m))
                .map(|m| m.tier);
            let mut awaited = awaited.chain(pool.discovery.map(|discovery| discovery.tier));
            let is_best = Some(member.tier) == best_tier && awaited.all(|tier| tier >= member.tier);
            ensure!(
                Placement,
                is_best,
                "{visitor:?} goes to {name}, in a worse tier than need be"
            );
            if member.tier.backup {
                check_no_primary(pool, client, file)?;
            }
        }
    }
    if is_primary_pool {
        let mut others = clients
            .connections()
            .filter(|(_, c)| c.lease.upstream().pool.id == pool.state.id);
        let other = others.find(|(_, c)| c.endpoint() != address.endpoint());
        ensure!(
            OnePrimary,
            other.is_none(),
            "{name} is fed beside another server"
        );
    }

    let key = visitor.key();
    let preferred = match pool.policy.balance {
        Balance::ClientIp | Balance::Sni if address.health == Health::Up => {
            // One that is being checked keeps its keys, and their clients wait.
            view::owner(pool, &key, |m| {
                is_open(m) || (is_pending(m) && m.holds_keys)
            })
        }
        Balance::First if pool.policy.failback => open().find(|m| Some(m.tier) == best_tier),
        _ => None,
    };
    if let Some(preferred) = preferred.filter(|preferred| preferred.name != *name) {
        let is_busy = is_full(preferred)
            || (pool.policy.load_factor.is_some() && preferred.state.gate.open() > 0);
        ensure!(
            Placement,
            is_busy,
            "{visitor:?} goes to {name}, and not to {}",
            preferred.name
        );
    }
    if !pool.policy.balance.hashes() {
        return Ok(Some(placed));
    }
    placed.displaced = lease.detour == Some(crate::pool::Detour::Load);
    if let Some(preferred) = preferred {
        ensure!(
            Closing,
            placed.displaced == (preferred.name != *name),
            "{visitor:?} is wrongly taken as displaced or not"
        );
    }
    let owner = view::owner(pool, &key, serves).filter(|owner| owner.name != *name);
    placed.passed_over = owner
        .filter(|_| !placed.displaced)
        .map(|owner| owner.name.clone());
    Ok(Some(placed))
}

fn dialled<'a>(pool: &'a Pool, lease: &Lease) -> Option<(&'a Member, &'a Address)> {
    let member = pool
        .members
        .iter()
        .find(|m| m.state.id == lease.upstream().id)?;
    let mut addresses = member.addresses.iter();
    Some((
        member,
        addresses.find(|a| *a.endpoint() == lease.address().endpoint)?,
    ))
}

/// For a client that gets no primary: the file must have none that is still to be checked.
fn check_no_primary(pool: &Pool, client: &Client, file: &File) -> Checked {
    let visitor = client.visitor;
    let wanted = file
        .pool_for(visitor.listener, visitor.named)
        .filter(|_| client.tried.is_empty());
    let upstreams = wanted.iter().flat_map(|pool| &pool.upstreams);
    for upstream in upstreams.filter(|u| !u.backup && u.weight > 0 && !u.discovers()) {
        let member = member_named(pool, &upstream.name);
        let is_out =
            member.is_some_and(|m| m.drained || m.health.is_down() || m.health == Health::Standby);
        ensure!(
            Placement,
            is_out,
            "{visitor:?} gets no primary, though {} may serve",
            upstream.name
        );
    }
    Ok(())
}

/// What the operator's rules call for.
pub fn called_for(pool: &Pool, visitor: Visitor, connection: &Connection) -> Review {
    let (endpoint, placed) = (connection.endpoint(), &connection.placed);
    let addresses = || {
        pool.members
            .iter()
            .flat_map(|m| &m.addresses)
            .filter(|a| a.endpoint() == endpoint)
    };
    let replaced =
        pool.role == Some(Role::Primary) && pool.chosen().is_some_and(|s| s.endpoint != *endpoint);
    if replaced || addresses().any(|address| address.health == Health::Standby) {
        return Review::Close(Close::RoleLost);
    }
    if pool.policy.close_when_down && placed.ejected {
        return Review::Close(Close::UpstreamDown);
    }
    if pool.policy.rebalance.is_none() || pool.members.iter().any(Member::is_ramping) {
        return Review::Keep;
    }
    let has_keys = |member: &Member| serves(member) || member.holds_keys;
    let awaited = pool
        .members
        .iter()
        .filter(|m| is_pending(m))
        .map(|m| m.tier);
    let mut awaited = awaited.chain(pool.discovery.map(|discovery| discovery.tier));
    let owner = view::owner(pool, &visitor.key(), has_keys).filter(|owner| {
        let discovering = pool
            .discovery
            .is_some_and(|d| d.holds_keys && d.tier == owner.tier);
        serves(owner) && !discovering && awaited.all(|tier| tier >= owner.tier)
    });
    let member = pool
        .members
        .iter()
        .find(|m| m.state.id == connection.lease.upstream().id);
    let moves = match (owner, member) {
        (None, _) => false,
        (Some(_), None) => true,
        (Some(owner), Some(member)) if !serves(member) || owner.name == member.name => false,
        (Some(owner), Some(member)) if placed.displaced => owner.tier != member.tier,
        (Some(owner), Some(_)) => placed.passed_over.as_ref() != Some(&owner.name),
    };
    if moves { Review::Move } else { Review::Keep }
}

pub fn check_review(
    review: Review,
    pool: &Pool,
    visitor: Visitor,
    connection: &Connection,
) -> Checked {
    let (right, endpoint) = (called_for(pool, visitor, connection), connection.endpoint());
    ensure!(
        Closing,
        review == right,
        "{visitor:?} on {endpoint} gets {review:?}, and not {right:?}"
    );
    Ok(())
}
