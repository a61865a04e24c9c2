//! The log lines that tell how a pool has changed.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tracing::{error, info, warn};

use super::floods::{Counts, Details, Floods, Topic, describe_span, some_of};
use crate::config::WhenAllDown;
use crate::pool::{Health, Member, Moment, Pool, TAKERS_NAMED, Takers};

pub struct PoolLog<'a> {
    /// `None` for a pool that is new to this process.
    pub before: Option<&'a Pool>,
    pub after: &'a Pool,
    /// What changed before this is in the log of an earlier process.
    pub since: Moment,
    pub floods: &'a mut Floods,
}

impl PoolLog<'_> {
    pub fn write(mut self) {
        let (before, after) = (self.before, self.after);
        if let Some(before) = before {
            write_discovered(before, after);
        }
        let old_members = before.into_iter().flat_map(|before| &before.members);
        let old: HashMap<_, _> = old_members.map(|m| (m.state.id, m)).collect();
        let (counts, mut takers) = (Counts::of(after), None);
        for member in &after.members {
            let old = old.get(&member.state.id).copied();
            self.write_health(old, member, &counts, &mut takers);
            self.write_addresses(old, member);
            if old.is_some_and(Member::is_ramping)
                && !member.is_ramping()
                && member.is_serving()
                && self.allows(Topic::Ramped, member, Details::default())
            {
                info!(
                    pool = &*after.name,
                    upstream = &*member.name,
                    "slow start finished"
                );
            }
        }
        self.write_outage();
        self.write_choice();
        if let Some(before) = before {
            let fingerprint = after.fingerprint();
            if before.fingerprint() != fingerprint {
                info!(pool = &*after.name, fingerprint, "placement changed");
            }
        }
    }

    fn allows(&mut self, topic: fn(Arc<str>) -> Topic, member: &Member, details: Details) -> bool {
        let topic = topic(self.after.name.clone());
        self.floods.allows(topic, &member.name, details)
    }

    fn write_health(
        &mut self,
        old: Option<&Member>,
        member: &Member,
        counts: &Counts,
        takers: &mut Option<Takers>,
    ) {
        let (before, after) = (self.before, self.after);
        let (pool, upstream) = (&*after.name, &*member.name);
        let is_news = match (before, old) {
            (_, Some(old)) => !old.health.is_like(&member.health),
            (Some(_), None) => after.check_timeout.is_some() || member.health.is_down(),
            (None, None) => member.health != Health::Up && member.since >= self.since,
        };
        let since = old.filter(|old| old.health.is_down()).map(|old| old.since);
        let details = Details {
            reason: "",
            counts: Some(counts),
            down_for: since.map(|since| member.since.since(since)),
        };
        let Counts { healthy, serving } = counts;
        // It tells a change of role from a first check.
        let was = old.and_then(|old| match old.health {
            Health::Up => Some("up"),
            Health::Standby => Some("on standby"),
            _ => None,
        });
        match &member.health {
            Health::Down(reason)
                if is_news && self.allows(Topic::Down, member, Details { reason, ..details }) =>
            {
                let takers =
                    takers.get_or_insert_with(|| after.takers_since(before.unwrap_or(after)));
                let (reason, moved) = (&**reason, describe_takers(takers, member, after));
                warn!(
                    pool,
                    upstream, reason, healthy, moved, serving, "upstream down"
                );
            }
            Health::Up if is_news && self.allows(Topic::Up, member, details) => {
                let down_for = details.down_for.map(describe_span);
                info!(
                    pool,
                    upstream, down_for, was, healthy, serving, "upstream up"
                );
            }
            Health::Standby if is_news && self.allows(Topic::Standby, member, details) => {
                let down_for = details.down_for.map(describe_span);
                info!(
                    pool,
                    upstream, down_for, was, healthy, serving, "upstream on standby"
                );
            }
            _ => {}
        }
    }

    fn write_addresses(&mut self, old: Option<&Member>, member: &Member) {
        let after = self.after;
        let (pool, upstream) = (&*after.name, &*member.name);
        if old.is_some_and(|old| !old.endpoints().eq(member.endpoints()))
            && member.host.is_some()
            && !member.addresses.is_empty()
            && self.allows(Topic::Readdressed, member, Details::default())
        {
            let addresses = some_of(&Vec::from_iter(member.endpoints()), ", ");
            info!(pool, upstream, addresses, "address changed");
        }
        // Otherwise the line about the upstream has said it.
        if member.health != Health::Up || member.addresses.len() < 2 {
            return;
        }
        let was_up = old.is_some_and(|old| old.health == Health::Up);
        for now in &member.addresses {
            let mut earlier = old.into_iter().flat_map(|old| &old.addresses);
            let was_down = earlier.any(|a| a.state.id == now.state.id && a.health.is_down());
            let address = || now.endpoint().to_string();
            match &now.health {
                Health::Down(reason)
                    if !was_down
                        && self.allows(Topic::AddressDown, member, Details::reason(reason)) =>
                {
                    warn!(
                        pool,
                        upstream,
                        address = address(),
                        reason = &**reason,
                        "address down"
                    );
                }
                Health::Up
                    if was_down
                        && was_up
                        && self.allows(Topic::AddressUp, member, Details::default()) =>
                {
                    info!(pool, upstream, address = address(), "address up");
                }
                _ => {}
            }
        }
    }

    fn write_choice(&self) {
        let (after, pool) = (self.after, &*self.after.name);
        let was = self.before.and_then(|before| before.member_in_use());
        if let Some(member) = after.member_in_use()
            && was.is_none_or(|was| was.state.id != member.state.id)
        {
            info!(pool, upstream = &*member.name, "upstream in use");
        }
        let claimants = |pool: &Pool| Vec::from_iter(pool.primaries().map(|m| m.name.clone()));
        let (before, now) = (
            self.before.map(claimants).unwrap_or_default(),
            claimants(after),
        );
        let in_use = after.member_in_use().map(|member| &*member.name);
        if now.len() > 1 && now != before {
            error!(
                pool,
                upstreams = some_of(&now, ", "),
                in_use,
                "several primaries"
            );
        } else if now.len() == 1 && before.len() > 1 {
            info!(pool, in_use, "one primary again");
        }
    }

    fn write_outage(&self) {
        let (after, pool) = (self.after, &*self.after.name);
        let was_down = self.before.and_then(|before| before.down_since);
        match (was_down, after.down_since) {
            (None, Some(since)) if self.before.is_some() || since >= self.since => {
                let tried = after.policy.when_all_down == WhenAllDown::Try
                    && after.members.iter().any(Member::is_last_resort);
                let clients = match tried {
                    true => "tried on the upstreams that are down",
                    false => "refused",
                };
                error!(pool, clients, "pool down");
            }
            (Some(since), None) => {
                let down_for = describe_span(after.built_at.since(since));
                info!(pool, down_for, "pool up");
            }
            _ => {}
        }
    }
}

/// Logs the members that discovery added or removed, if any.
fn write_discovered(before: &Pool, after: &Pool) {
    let only_in = |one: &Pool, other: &Pool| {
        let others: HashSet<_> = other.members.iter().map(|member| &member.name).collect();
        let members = one.members.iter().filter(|member| member.discovered);
        let names = members
            .map(|m| &m.name)
            .filter(|name| !others.contains(name));
        some_of(&names.collect::<Vec<_>>(), ", ")
    };
    let (added, removed) = (only_in(after, before), only_in(before, after));
    if !(added.is_empty() && removed.is_empty()) {
        info!(pool = &*after.name, added, removed, "members changed");
    }
}

fn describe_takers(takers: &Takers, member: &Member, pool: &Pool) -> String {
    let serving = pool.members.iter().filter(|m| m.is_serving()).count();
    let Some(takers) = takers.get(&member.name) else {
        return "none".into();
    };
    // In a large pool the first few have taken no more than the rest.
    if takers.len() == TAKERS_NAMED && takers.iter().all(|(_, share)| *share < 0.01) {
        return "spread over the others".into();
    }
    let gain = |(name, share): &(Arc<str>, f64)| match share * 100.0 {
        percent @ 1.0.. => format!("{name} +{percent:.0}%"),
        percent => format!("{name} +{percent:.2}%"),
    };
    let named = takers.iter().map(gain).collect::<Vec<_>>().join(", ");
    match takers.len() == TAKERS_NAMED && serving > TAKERS_NAMED {
        true => named + ", and others",
        false => named,
    }
}
