//! Saved drains, and the saved upstream in use, on their way back into a pool.
//!
//! At the start a pool may not have all its members yet. What was saved about one that discovery
//! may still bring waits here, and is saved again meanwhile.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::checks::Checks;
use super::event::{DrainChange, Notice};
use super::in_use::Choice;
use super::lookups::Lookups;
use super::members;
use super::saved::{SavedPool, SavedUpstream};
use super::standing::Standings;
use super::version::{PoolVersion, Upstream};
use crate::config::{self, Balance};
use crate::pool::{Health, Moment, Server};

#[derive(Default)]
pub struct Restoring {
    /// What has not found its upstream yet.
    pub left: SavedPool,
    /// `dns.hold`: answers may take this long to have named every member.
    hold: Duration,
    /// When a drain that has found no upstream ends. Set once discovery has answered in full.
    until: Option<Moment>,
}

impl Restoring {
    pub fn new(left: SavedPool, hold: Duration) -> Self {
        Self {
            left,
            hold,
            until: None,
        }
    }

    pub fn is_over(&self) -> bool {
        self.left.upstreams().next().is_none()
    }

    /// Whether clients must wait until the upstream that was in use has had its first check.
    pub fn holds_choice(&self) -> bool {
        self.left.in_use.is_some()
    }

    pub fn has_drain(&self, name: &str) -> bool {
        self.left.drained.iter().any(|saved| &*saved.name == name)
    }

    pub fn cancel_drain(&mut self, name: &str) {
        self.left.drained.retain(|saved| &*saved.name != name);
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.until.filter(|_| !self.left.drained.is_empty())
    }

    /// `wanted` is the pool's latest version, so a member is drained before it can serve.
    pub fn restore_drains(
        &mut self,
        wanted: &PoolVersion,
        standings: &mut Standings,
        lookups: &Lookups,
        now: Moment,
    ) -> Vec<Notice> {
        if self.left.drained.is_empty() {
            return Vec::new();
        }
        let (config, finder) = (&wanted.settings.config, Finder::new(wanted));
        let (pool, mut upstreams) = (Arc::<str>::from(&*config.name), Vec::new());
        self.left.drained.retain(|saved| {
            let found = finder.find(saved).inspect(|upstream| {
                standings.drained.insert(upstream.state.id);
                upstreams.push(upstream.listed.name.clone());
            });
            found.is_none()
        });
        let mut notices = Vec::from_iter((!upstreams.is_empty()).then(|| {
            let pool = pool.clone();
            Notice::DrainsRestored { pool, upstreams }
        }));

        let discovering = || members::queries(config).filter(|query| query.discovers());
        if discovering().next().is_none() {
            self.until = Some(now);
        } else if discovering().all(|query| lookups.is_answered_in_full(query)) {
            self.until.get_or_insert(now.plus(self.hold));
        }
        if self.until.is_some_and(|until| until <= now) {
            notices.extend(self.left.drained.drain(..).map(|saved| Notice::Drain {
                pool: pool.clone(),
                upstream: saved.name,
                change: DrainChange::Ended,
            }));
        }
        notices
    }

    /// Once its upstream has a verdict, the pool goes on from the saved choice as from its own.
    pub fn restore_choice(&mut self, serving: &PoolVersion, choice: &mut Choice, checks: &Checks) {
        let saved = self.left.in_use.take();
        let Some(saved) = saved.filter(|_| remembers_choice(&serving.settings.config)) else {
            return;
        };
        let Some(upstream) = Finder::new(serving).find(&saved) else {
            self.left.in_use = (!serving.undiscovered.is_empty()).then_some(saved);
            return;
        };
        let addresses = || upstream.addresses.iter().map(|&id| &checks[id]);
        let same = addresses().find(|a| saved.addresses.contains(&a.target.endpoint.to_string()));
        let health = same.map_or_else(|| upstream.health(checks), |a| a.tracker.health.clone());
        if health == Health::Pending {
            self.left.in_use = Some(saved);
        } else {
            *choice = Choice::of(same.or(addresses().next()).map(|address| Server {
                upstream: upstream.state.id,
                endpoint: address.target.endpoint.clone(),
            }));
        }
    }

    /// What a restart now would have to restore. The version that serves comes first.
    pub fn to_save<'a>(
        &self,
        name: Arc<str>,
        versions: impl Iterator<Item = &'a PoolVersion>,
        standings: &Standings,
    ) -> SavedPool {
        let mut saved = SavedPool {
            name,
            ..self.left.clone()
        };
        let in_use = standings.choice.server.as_ref();
        for version in versions {
            let in_use = in_use.filter(|_| remembers_choice(&version.settings.config));
            if in_use.is_none() && standings.drained.is_empty() {
                continue;
            }
            for upstream in &version.upstreams {
                if standings.drained.contains(&upstream.state.id) {
                    saved.drained.push(upstream.to_save());
                }
                if let Some(server) = in_use.filter(|s| s.upstream == upstream.state.id) {
                    saved.in_use.get_or_insert_with(|| SavedUpstream {
                        name: upstream.listed.name.clone(),
                        addresses: vec![server.endpoint.to_string()],
                    });
                }
            }
        }
        saved.drained.sort();
        saved.drained.dedup_by(|a, b| a.name == b.name);
        saved
    }
}

fn remembers_choice(config: &config::Pool) -> bool {
    config.policy.balance == Balance::First && !config.policy.failback
}

/// Whether a pool under a new name has one of the servers that `saved` is about.
pub fn is_renamed(saved: &SavedPool, pool: &PoolVersion) -> bool {
    let finder = Finder::new(pool);
    saved.upstreams().any(|saved| {
        let found = finder.find(saved).map(Upstream::to_save);
        found.is_some_and(|found| found.addresses.is_empty() || found.addresses == saved.addresses)
    })
}

/// Finds an upstream by its name, or else by its addresses, which makes it a rename.
struct Finder<'a> {
    by_name: HashMap<&'a str, &'a Upstream>,
    by_place: HashMap<Vec<String>, &'a Upstream>,
}

impl<'a> Finder<'a> {
    fn new(version: &'a PoolVersion) -> Self {
        let all = || version.upstreams.iter();
        let placed = all().filter(|upstream| !upstream.addresses.is_empty());
        Self {
            by_name: all().map(|u| (&*u.listed.name, u)).collect(),
            by_place: placed.map(|u| (u.to_save().addresses, u)).collect(),
        }
    }

    fn find(&self, saved: &SavedUpstream) -> Option<&'a Upstream> {
        let by_name = self.by_name.get(&*saved.name);
        by_name.or(self.by_place.get(&saved.addresses)).copied()
    }
}
