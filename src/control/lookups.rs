//! The names that the config has us follow, and the last good answer for each.

use std::collections::HashMap;

use tokio_util::task::AbortOnDropHandle;

use super::narrator::Narrator;
use super::{Event, Events, spawn_vital};
use crate::config::{self, Config, Query, Target};
use crate::dns::{Found, Resolver};

/// A name that is not here has had no outcome yet. An error never replaces an answer.
pub type Answers = HashMap<Query, Result<Vec<Found>, String>>;

#[derive(Default)]
pub struct Lookups {
    pub answers: Answers,
    followers: HashMap<Query, Follower>,
    resolver: Option<(config::Dns, Resolver)>,
}

struct Follower {
    failing: bool,
    _task: AbortOnDropHandle<()>,
}

pub fn queries(pool: &config::Pool) -> impl Iterator<Item = &Query> {
    pool.upstreams
        .iter()
        .filter_map(|upstream| match &upstream.target {
            Target::Lookup(query) => Some(query),
            Target::Fixed(_) => None,
        })
}

impl Lookups {
    /// Follows exactly the names in `config`.
    pub fn follow(&mut self, config: &Config, events: &Events) {
        let mut old = std::mem::take(&mut self.followers);
        if self
            .resolver
            .take_if(|(settings, _)| *settings != config.dns)
            .is_some()
        {
            old.clear();
        }
        for query in config.pools.iter().flat_map(queries) {
            let start = || {
                let fresh = || (config.dns.clone(), Resolver::new(&config.dns));
                let resolver = self.resolver.get_or_insert_with(fresh).1.clone();
                let (about, reports) = (query.clone(), events.clone());
                let report =
                    move |outcome| drop(reports.send(Event::Answered(about.clone(), outcome)));
                Follower {
                    failing: false,
                    _task: spawn_vital("DNS task", events, resolver.follow(query.clone(), report)),
                }
            };
            self.followers
                .entry(query.clone())
                .or_insert_with(|| old.remove(query).unwrap_or_else(start));
        }
        self.answers
            .retain(|query, _| self.followers.contains_key(query));
    }

    /// Takes an outcome, and logs a name that begins or ceases to fail. Returns whether the
    /// answers changed.
    pub fn record(
        &mut self,
        query: &Query,
        outcome: Result<Vec<Found>, String>,
        narrator: &Narrator,
    ) -> bool {
        let Some(follower) = self.followers.get_mut(query) else {
            return false;
        };
        if follower.failing != outcome.is_err() {
            follower.failing = outcome.is_err();
            narrator.lookup(query.to_string(), outcome.as_ref().err().cloned());
        }
        let changed = match self.answers.get(query) {
            Some(known) => outcome.is_ok() && *known != outcome,
            None => true,
        };
        if changed {
            self.answers.insert(query.clone(), outcome);
        }
        changed
    }
}
