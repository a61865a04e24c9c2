//! From what one look-up saw to ring members, with the last good answer filling its gaps.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::{Endpoint, Query};

/// What one look-up saw.
#[derive(Clone, Debug, Default)]
pub struct Resolution {
    /// The name that had the records, with its search domain. `None` if DNS was not the source.
    pub found_as: Option<String>,
    pub ttl: Duration,
    /// The server may have left records out, and could not be asked for the rest.
    pub may_be_cut: bool,
    /// The host that was asked for, or each SRV target. A service that is withdrawn has none.
    pub hosts: Vec<ResolvedHost>,
}

/// Why a look-up saw no records, with the reason for the log.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LookupFailure {
    /// The name has none.
    #[error("{0}")]
    Denied(String),
    /// Nothing is known.
    #[error("{0}")]
    Unanswered(String),
}

#[derive(Clone, Debug, Default)]
pub struct ResolvedHost {
    pub name: String,
    pub port: u16,
    pub srv: Option<Srv>,
    pub ips: BTreeSet<IpAddr>,
    /// The query for this family failed, which says nothing about its addresses.
    pub v4_unanswered: bool,
    pub v6_unanswered: bool,
    /// An SRV target's name has no addresses.
    pub denied: bool,
}

#[derive(Clone, Debug)]
pub struct Srv {
    pub priority: u16,
    pub weight: u16,
    /// The target's addresses that came with the SRV answer. They may be only those that fitted.
    pub attached: BTreeSet<IpAddr>,
}

/// One ring member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    pub name: String,
    /// The DNS name that has the addresses.
    pub host: Option<String>,
    /// Sorted, IPv4 first, and never empty.
    pub addresses: Vec<SocketAddr>,
    /// An SRV record's, at least 1.
    pub weight: Option<u16>,
    /// An SRV record's, else 0. Lower is better.
    pub priority: u16,
    /// Its name has been denied since it had these addresses, which may now be a stranger's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub denied: bool,
}

impl Found {
    pub(super) fn as_denied(&self) -> Self {
        Self {
            denied: true,
            ..self.clone()
        }
    }
}

impl Resolution {
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.hosts.iter().flat_map(|host| {
            let attached = host.srv.iter().flat_map(|srv| &srv.attached);
            let ips = host.ips.iter().chain(attached);
            ips.map(|&ip| SocketAddr::new(ip, host.port))
        })
    }

    /// Whether a part of it failed, and should soon be asked for again.
    pub(super) fn is_partial(&self) -> bool {
        let mut hosts = self.hosts.iter();
        self.may_be_cut
            || hosts.any(|host| host.v4_unanswered || host.v6_unanswered || host.ips.is_empty())
    }

    /// The members, sorted by name. `last` is the last good answer from the same name.
    pub(super) fn members(&self, query: &Query, last: &[Found]) -> Vec<Found> {
        let mut known = HashMap::<_, BTreeSet<_>>::new();
        for found in last {
            let ips = found.addresses.iter().map(SocketAddr::ip);
            known.entry(found.host.as_deref()).or_default().extend(ips);
        }
        let denied = last.iter().filter(|found| found.denied);
        let denied: HashSet<_> = denied.filter_map(|found| found.host.as_ref()).collect();
        let (none, mut members) = (BTreeSet::new(), Vec::new());
        for host in &self.hosts {
            let ips = host.merged(known.get(&Some(&*host.name)).unwrap_or(&none));
            let addresses = ips.into_iter().map(|ip| SocketAddr::new(ip, host.port));
            let member = |name, addresses| Found {
                name,
                host: Some(host.name.clone()),
                addresses,
                weight: host.srv.as_ref().map(|srv| srv.weight.max(1)),
                priority: host.srv.as_ref().map_or(0, |srv| srv.priority),
                denied: !host.has_records() && (host.denied || denied.contains(&host.name)),
            };
            match query {
                Query::Records { .. } => {
                    members
                        .extend(addresses.map(|a| member(Endpoint::Tcp(a).to_string(), vec![a])));
                }
                Query::Host { .. } | Query::Srv { .. } => {
                    let name = format!("{}:{}", host.name, host.port);
                    members.push(member(name, addresses.collect()));
                }
            }
        }
        members.retain(|member| !member.addresses.is_empty());
        members.sort_by_cached_key(|m| (m.name.clone(), m.priority, Reverse(m.weight)));
        members.dedup_by(|later, first| later.name == first.name);
        members
    }
}

impl ResolvedHost {
    fn has_records(&self) -> bool {
        !self.ips.is_empty() || self.srv.iter().any(|srv| !srv.attached.is_empty())
    }

    fn merged(&self, last: &BTreeSet<IpAddr>) -> BTreeSet<IpAddr> {
        let unanswered = |ip: &&IpAddr| match ip {
            IpAddr::V4(_) => self.v4_unanswered,
            IpAddr::V6(_) => self.v6_unanswered,
        };
        if !self.ips.is_empty() {
            let kept = last.iter().filter(unanswered);
            return self.ips.iter().chain(kept).copied().collect();
        }
        match &self.srv {
            Some(Srv { attached, .. }) if !attached.is_subset(last) => attached.clone(),
            _ => last.clone(),
        }
    }
}
