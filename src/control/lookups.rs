//! The names that are followed in DNS: when to ask for each, and its last good answer.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::answer::{Found, LookupFailure, Resolution};
use super::hold::{Held, Hold};
use crate::config::Query;
use crate::pool::{Moment, PoolId};

const SHORTEST_TTL: Duration = Duration::from_secs(1);
/// Docker gives every container a TTL of ten minutes, however short its life.
const LONGEST_TTL: Duration = Duration::from_secs(30);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// What an answer that may be cut leaves out is kept for at least this long.
const HOLD_IF_CUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LookupId(u64);

#[derive(Clone, Debug)]
pub struct Lookup {
    pub id: LookupId,
    pub query: Query,
    /// The name that answered last time, with its search domain.
    pub found_as: Option<String>,
    /// The name has had no outcome yet, so clients may be waiting for this one.
    pub is_first: bool,
}

/// The last good members, or why there have never been any.
pub type Answer = Result<Arc<[Found]>, Arc<str>>;

#[derive(Default)]
pub struct Lookups {
    names: BTreeMap<LookupId, Name>,
    ids: HashMap<Query, LookupId>,
    due: BTreeSet<(Moment, LookupId)>,
    /// Addresses that are the balancer's own listeners.
    pub own: HashSet<SocketAddr>,
    issued: u64,
}

pub struct Name {
    pub query: Query,
    /// `None` until a first look-up has ended.
    pub answer: Option<Answer>,
    pub found_as: Option<String>,
    pub failing: bool,
    pub held: Held,
    pub pools: BTreeSet<PoolId>,
    /// Its latest good answer may lack members.
    is_partial: bool,
    retry: Duration,
    /// Set while the latest look-up is one that failed.
    failed_at: Option<Moment>,
}

/// What an outcome changed.
pub struct Outcome<'a> {
    pub name: &'a Name,
    pub new_answer: bool,
    /// It has begun to fail for this reason, or has recovered.
    pub turn: Option<Result<(), String>>,
}

impl Lookups {
    /// Follows exactly these names, each for a pool. With `ask_again`, look-ups under way are
    /// given up, since they went to other servers. Returns the look-ups that are no longer wanted.
    pub fn follow<'a>(
        &mut self,
        wanted: impl Iterator<Item = (&'a Query, PoolId)>,
        ask_again: bool,
        now: Moment,
    ) -> Vec<LookupId> {
        let (mut old, old_ids) = (
            std::mem::take(&mut self.names),
            std::mem::take(&mut self.ids),
        );
        // On another port a host is still the one that was found, in that search domain.
        let found = |name: &Name| Some((name.query.host().to_owned(), name.found_as.clone()?));
        let found_as: HashMap<_, _> = old.values().filter_map(found).collect();
        let mut dropped = Vec::new();
        for (query, pool) in wanted {
            let id = *self.ids.entry(query.clone()).or_insert_with(|| {
                let known = old_ids.get(query).and_then(|id| old.remove_entry(id));
                let (kept, mut name) = match known {
                    Some((id, name)) if !ask_again => (Some(id), name),
                    Some((id, name)) => {
                        dropped.push(id);
                        (None, name)
                    }
                    None => (
                        None,
                        Name::new(query.clone(), found_as.get(query.host()).cloned()),
                    ),
                };
                let id = kept.unwrap_or_else(|| {
                    self.issued += 1;
                    self.due.insert((now, LookupId(self.issued)));
                    LookupId(self.issued)
                });
                name.pools.clear();
                self.names.insert(id, name);
                id
            });
            if let Some(name) = self.names.get_mut(&id) {
                name.pools.insert(pool);
            }
        }
        self.due.retain(|(_, id)| self.names.contains_key(id));
        dropped.extend(old.into_keys());
        dropped
    }

    pub fn answer(&self, query: &Query) -> Option<&Answer> {
        self.names.get(self.ids.get(query)?)?.answer.as_ref()
    }

    pub fn is_answered_in_full(&self, query: &Query) -> bool {
        let name = self.ids.get(query).and_then(|id| self.names.get(id));
        name.is_some_and(|name| matches!(name.answer, Some(Ok(_))) && !name.is_partial)
    }

    pub fn get(&self, id: LookupId) -> Option<&Name> {
        self.names.get(&id)
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.names.values()
    }

    pub fn names_mut(&mut self) -> impl Iterator<Item = &mut Name> {
        self.names.values_mut()
    }

    /// A failure never takes a member away. `hold` is `dns.hold`.
    pub fn record(
        &mut self,
        id: LookupId,
        outcome: Result<Resolution, LookupFailure>,
        hold: Duration,
        now: Moment,
    ) -> Option<Outcome<'_>> {
        let name = self.names.get_mut(&id)?;
        if let Some(failed_at) = name.failed_at {
            name.held.extend(now.since(failed_at));
        }
        let merged = outcome.and_then(|resolution| name.merge(resolution, hold, now));
        let (answer, pause) = match merged {
            Ok((members, ttl)) => {
                name.retry = FIRST_RETRY;
                (Ok(members), ttl.clamp(SHORTEST_TTL, LONGEST_TTL))
            }
            Err(reason) => {
                let longer = (name.retry * 2).min(LONGEST_RETRY);
                (Err(reason), std::mem::replace(&mut name.retry, longer))
            }
        };
        name.failed_at = answer.is_err().then_some(now);
        self.due.insert((now.plus(pause), id));
        let turned = std::mem::replace(&mut name.failing, answer.is_err()) != answer.is_err();
        let turn = turned.then(|| answer.as_ref().map(drop).map_err(ToString::to_string));
        let answer = match (answer, &name.answer) {
            (Err(LookupFailure::Denied(_)), Some(Ok(last))) => {
                Ok(last.iter().map(Found::as_denied).collect())
            }
            (answer, _) => answer.map_err(|failure| failure.to_string().into()),
        };
        let new_answer = match &name.answer {
            Some(known) => answer.is_ok() && *known != answer,
            None => true,
        };
        if new_answer {
            name.answer = Some(answer);
        }
        Some(Outcome {
            name,
            new_answer,
            turn,
        })
    }

    /// The next look-up that is due.
    pub fn next(&mut self, now: Moment) -> Option<Lookup> {
        self.due.first().filter(|(at, _)| *at <= now)?;
        let (_, id) = self.due.pop_first()?;
        let name = self.names.get(&id)?;
        Some(Lookup {
            id,
            query: name.query.clone(),
            found_as: name.found_as.clone(),
            is_first: name.answer.is_none(),
        })
    }

    pub fn wake_at(&self) -> Moment {
        self.due.first().map_or(Moment::NEVER, |(at, _)| *at)
    }
}

impl Name {
    fn new(query: Query, found_as: Option<String>) -> Self {
        Self {
            query,
            answer: None,
            found_as,
            failing: false,
            held: Held::default(),
            pools: BTreeSet::new(),
            is_partial: false,
            retry: FIRST_RETRY,
            failed_at: None,
        }
    }

    pub fn found(&self) -> &[Found] {
        match &self.answer {
            Some(Ok(found)) => found,
            _ => &[],
        }
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        let found = self.found().iter();
        found.flat_map(|found| found.addresses.iter().copied())
    }

    /// The members, and when to ask again.
    fn merge(
        &mut self,
        resolution: Resolution,
        hold: Duration,
        now: Moment,
    ) -> Result<(Arc<[Found]>, Duration), LookupFailure> {
        let same_name = self.found_as.is_none() || self.found_as == resolution.found_as;
        let is_withdrawn = resolution.hosts.is_empty();
        let last: &[Found] = match &self.answer {
            Some(Ok(last)) if same_name && !is_withdrawn => last,
            _ => &[],
        };
        let mut members = resolution.members(&self.query, last);
        if members.is_empty() && !is_withdrawn {
            // The service no longer lists any of the last members, or they would have been kept.
            return Err(LookupFailure::Denied("no SRV target has an address".into()));
        }
        let address = match resolution.may_be_cut {
            true => HOLD_IF_CUT,
            false => Duration::ZERO,
        };
        let member = hold.max(address);
        let hold_ends = (self.held).apply(&mut members, last, Hold { member, address }, now);
        self.is_partial = resolution.is_partial();
        let ttl = match self.is_partial {
            true => resolution.ttl.min(LONGEST_RETRY),
            false => resolution.ttl,
        };
        self.found_as = resolution.found_as;
        Ok((members.into(), hold_ends.map_or(ttl, |end| end.min(ttl))))
    }
}
