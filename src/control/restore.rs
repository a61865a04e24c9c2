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
use crate::config::{self, Balance, Role};
use crate::pool::{AddressId, Health, Moment, Server};
use crate::ring::Weight;

#[derive(Default)]
pub struct Restoring {
    /// What has not found its upstream yet.
    pub left: SavedPool,
    /// `dns.hold`: answers may take this long to have named every member.
    hold: Duration,
    /// When a drain that has found no upstream ends. Set once discovery has answered in full.
    until: Option<Moment>,
    holds_choice: bool,
}

impl Restoring {
    pub fn new(left: SavedPool, hold: Duration) -> Self {
        Self {
            left,
            hold,
            until: None,
            holds_choice: false,
        }
    }

    pub fn is_over(&self) -> bool {
        self.left.upstreams().next().is_none()
    }

    /// Whether clients must wait until the upstream that was in use has had its first check.
    pub fn holds_choice(&self) -> bool {
        self.holds_choice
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
        if wanted
            .upstreams
            .iter()
            .any(|u| u.listed.host.is_some() && u.addresses.is_empty())
        {
            // Its addresses may yet show that it is a saved one under a new name.
            self.until = None;
        } else if discovering().next().is_none() {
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
    pub fn restore_choice(
        &mut self,
        serving: &PoolVersion,
        standings: &mut Standings,
        checks: &Checks,
    ) {
        let (saved, config) = (self.left.in_use.take(), &serving.settings.config);
        self.holds_choice = false;
        let Some(saved) = saved.filter(|_| remembers_choice(config)) else {
            return;
        };
        let is_saved = |id: &&AddressId| {
            saved
                .addresses
                .contains(&checks[**id].target.endpoint.to_string())
        };
        // A role belongs to a server, whatever it is called.
        let mut by_address = serving
            .upstreams
            .iter()
            .filter(|_| config.health.role == Some(Role::Primary));
        let found = by_address.find(|upstream| upstream.addresses.iter().any(|id| is_saved(&id)));
        let found = found.or_else(|| Finder::new(serving).find(&saved));
        let is_enabled = |u: &Upstream| {
            u.listed.weight > Weight::ZERO && !standings.drained.contains(&u.state.id)
        };
        let Some(upstream) = found.filter(|upstream| !upstream.addresses.is_empty()) else {
            let is_awaited = |u: &Upstream| is_enabled(u) && u.health(checks) == Health::Pending;
            self.holds_choice = match found {
                Some(upstream) => is_awaited(upstream),
                None => {
                    let unknown = serving.upstreams.iter().filter(|u| u.addresses.is_empty());
                    !serving.undiscovered.is_empty() || { unknown }.any(is_awaited)
                }
            };
            // While DNS fails nobody waits for it, but it is not forgotten until another is in use.
            let may_come =
                serving.answers.values().any(Result::is_err) && standings.choice.server.is_none();
            self.left.in_use = (self.holds_choice || may_come).then_some(saved);
            return;
        };
        let same = upstream
            .addresses
            .iter()
            .find(is_saved)
            .map(|&id| &checks[id]);
        let health = same.map_or_else(|| upstream.health(checks), |a| a.tracker.health.clone());
        if health == Health::Pending && is_enabled(upstream) {
            (self.left.in_use, self.holds_choice) = (Some(saved), true);
        } else if standings.choice.server.is_none() {
            let address = same.unwrap_or(&checks[upstream.addresses[0]]);
            standings.choice = Choice::of(Some(Server {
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
        let mut versions = versions.peekable();
        let mut saved = SavedPool {
            name,
            role: versions.peek().and_then(|serving| serving.role()),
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
    saved.role == pool.role()
        && saved.upstreams().any(|saved| {
            let found = finder.find(saved).map(Upstream::to_save);
            found.is_some_and(|found| {
                found.addresses.is_empty() || found.addresses == saved.addresses
            })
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
