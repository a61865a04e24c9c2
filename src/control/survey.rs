//! A file's upstreams after one look-up of each name, for `check --probe`.

use std::net::SocketAddr;
use std::time::Duration;

use super::answer::{LookupFailure, Resolution};
use super::lookups::{Lookup, LookupId, Lookups};
use super::members::{self, Answers, Listed};
use crate::config::{self, Config, Query};
use crate::pool::{Moment, PoolId};

const NOW: Moment = Moment(0);

pub struct Survey(Lookups);

impl Survey {
    /// With the look-ups that it needs.
    pub fn new(config: &Config) -> (Self, Vec<Lookup>) {
        let mut lookups = Lookups::default();
        let queries = config.pools.iter().flat_map(members::queries);
        lookups.follow(queries.map(|query| (query, PoolId(0))), false, NOW);
        let due = std::iter::from_fn(|| lookups.next(NOW)).collect();
        (Self(lookups), due)
    }

    /// `is_own` tells the balancer's own listeners.
    pub fn record(
        &mut self,
        lookup: LookupId,
        outcome: Result<Resolution, LookupFailure>,
        is_own: impl Fn(&SocketAddr) -> bool,
    ) {
        let addresses = outcome.iter().flat_map(Resolution::addresses);
        self.0.own.extend(addresses.filter(is_own));
        self.0.record(lookup, outcome, Duration::ZERO, NOW);
    }

    /// The pool's members, and each `discover` name that brought none, with the reason.
    pub fn members<'a>(&self, pool: &'a config::Pool) -> (Vec<Listed>, Vec<(&'a Query, String)>) {
        let (members, answers) = match members::list(pool, &self.0, &Answers::new()) {
            Ok(listing) => (listing.members, listing.answers),
            Err(reason) => {
                let refused = members::queries(pool).map(|query| (query, reason.clone()));
                return (Vec::new(), refused.collect());
            }
        };
        let barren = |query: &'a Query| match answers.get(query)? {
            Ok(found) => found
                .is_empty()
                .then(|| (query, "the service is withdrawn".into())),
            Err(reason) => Some((query, format!("lookup failed: {reason}"))),
        };
        let discovering = members::queries(pool).filter(|query| query.discovers());
        (members, discovering.filter_map(barren).collect())
    }
}
