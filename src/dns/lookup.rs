//! From records to ring members, with what earlier look-ups found filling the gaps.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::lookup::Lookup;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use tokio::task::JoinSet;

use super::servers::Failure;
use super::system::{RECHECK_FILES, Sources};
use super::{Found, LONGEST_RETRY};
use crate::config::Query;

pub struct Answer<T> {
    pub value: T,
    pub ttl: Duration,
}

/// What one followed query keeps between look-ups.
#[derive(Default)]
pub struct Memory {
    host: Host,
    service: Service,
}

impl Memory {
    pub async fn refresh(
        &mut self,
        sources: Arc<Sources>,
        query: &Query,
    ) -> Result<Answer<Vec<Found>>, String> {
        let outcome = match query {
            Query::Srv { name } => self.service.refresh(&sources, name).await,
            Query::Host { host, port } | Query::Records { host, port } => {
                let outcome = self.host.refresh(&sources, host).await;
                outcome.map(|ttl| Answer {
                    value: self.host.members(query, host, *port),
                    ttl,
                })
            }
        };
        outcome.map_err(|failure| failure.to_string())
    }
}

/// A name's last good addresses.
#[derive(Default)]
struct Host {
    /// The name, with its search domain, that had them.
    found_as: Option<Name>,
    ips: BTreeSet<IpAddr>,
}

impl Host {
    /// Returns the time to live. A failure leaves the addresses as they were.
    async fn refresh(&mut self, sources: &Sources, host: &str) -> Result<Duration, Failure> {
        if let Some(listed) = sources.listed(host) {
            (self.found_as, self.ips) = (None, listed.clone());
            return Ok(RECHECK_FILES);
        }
        let ask = |name| self.ask_both_families(sources, name);
        let (name, answer) = search(sources, host, self.found_as.as_ref(), ask).await?;
        (self.found_as, self.ips) = (Some(name), answer.value);
        Ok(answer.ttl)
    }

    /// A family that gets no answer keeps its addresses, and is soon asked for again.
    async fn ask_both_families(
        &self,
        sources: &Sources,
        name: Name,
    ) -> Result<Answer<BTreeSet<IpAddr>>, Failure> {
        let (v4, v6) = tokio::join!(
            sources.servers.ask(&name, RecordType::A),
            sources.servers.ask(&name, RecordType::AAAA)
        );
        let (mut fresh, mut kept) = (BTreeSet::new(), Vec::new());
        let mut ttl = Duration::MAX;
        let mut worst = None;
        for (outcome, is_v4) in [(v4, true), (v6, false)] {
            match outcome {
                Ok(lookup) => {
                    fresh.extend(lookup.answers().iter().filter_map(usable_ip));
                    ttl = ttl.min(time_to_live(&lookup));
                }
                Err(failure) => {
                    if !failure.is_denial() {
                        kept.extend(self.ips.iter().filter(|ip| ip.is_ipv4() == is_v4));
                        ttl = ttl.min(LONGEST_RETRY);
                    }
                    worst = worst.max(Some(failure));
                }
            }
        }
        if fresh.is_empty() {
            return Err(worst.unwrap_or(Failure::NoRecords));
        }
        if self.found_as.as_ref() == Some(&name) {
            fresh.extend::<Vec<IpAddr>>(kept);
        }
        Ok(Answer { value: fresh, ttl })
    }

    fn addresses(&self, port: u16) -> Vec<SocketAddr> {
        self.ips.iter().map(|&ip| (ip, port).into()).collect()
    }

    fn members(&self, query: &Query, host: &str, port: u16) -> Vec<Found> {
        let member = |name, addresses| Found {
            name,
            host: Some(host.to_owned()),
            addresses,
            weight: None,
            priority: 0,
        };
        if !query.discovers() {
            return vec![member(query.to_string(), self.addresses(port))];
        }
        let addresses = self.addresses(port).into_iter();
        let mut members: Vec<_> = addresses.map(|a| member(a.to_string(), vec![a])).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }
}

/// An SRV name's targets.
#[derive(Default)]
struct Service {
    found_as: Option<Name>,
    targets: HashMap<Name, Host>,
}

impl Service {
    async fn refresh(
        &mut self,
        sources: &Arc<Sources>,
        service: &str,
    ) -> Result<Answer<Vec<Found>>, Failure> {
        let ask = |name| async move { sources.servers.ask(&name, RecordType::SRV).await };
        let (name, lookup) = search(sources, service, self.found_as.as_ref(), ask).await?;
        self.found_as = Some(name);
        let records: Vec<&SRV> = lookup.answers().iter().filter_map(offered).collect();
        if records.is_empty() {
            return Err(Failure::NoRecords);
        }
        let targets_ttl = self.refresh_targets(sources, &records, &lookup).await;
        let mut members: Vec<_> = records.iter().filter_map(|r| self.member(r)).collect();
        if members.is_empty() {
            return Err(Failure::NoTargetAddress);
        }
        members.sort_by_cached_key(|m| (m.name.clone(), m.priority, Reverse(m.weight)));
        members.dedup_by(|later, first| later.name == first.name);
        Ok(Answer {
            value: members,
            ttl: time_to_live(&lookup).min(targets_ttl),
        })
    }

    /// Asks for each target, since the addresses that come with an SRV answer may be only those
    /// that fitted. They serve for a target that cannot be looked up.
    async fn refresh_targets(
        &mut self,
        sources: &Arc<Sources>,
        records: &[&SRV],
        lookup: &Lookup,
    ) -> Duration {
        let mut known = std::mem::take(&mut self.targets);
        let mut lookups = JoinSet::new();
        for target in BTreeSet::from_iter(records.iter().map(|record| record.target.clone())) {
            let (sources, mut host) = (sources.clone(), known.remove(&target).unwrap_or_default());
            lookups.spawn(async move {
                let outcome = host.refresh(&sources, &target.to_ascii()).await;
                (target, host, outcome)
            });
        }
        let mut ttl = Duration::MAX;
        for (target, mut host, outcome) in lookups.join_all().await {
            if outcome.is_err() && host.found_as.is_none() {
                let attached = lookup.additionals().iter().filter(|r| r.name == target);
                let ips: BTreeSet<_> = attached.filter_map(usable_ip).collect();
                if !ips.is_empty() {
                    host.ips = ips;
                }
            }
            ttl = ttl.min(outcome.unwrap_or(LONGEST_RETRY));
            self.targets.insert(target, host);
        }
        ttl
    }

    fn member(&self, record: &SRV) -> Option<Found> {
        let addresses = self.targets.get(&record.target)?.addresses(record.port);
        let target = record.target.to_lowercase().to_ascii();
        let host = target.strip_suffix('.').unwrap_or(&target);
        (!addresses.is_empty()).then(|| Found {
            name: format!("{host}:{}", record.port),
            host: Some(host.to_owned()),
            addresses,
            weight: Some(record.weight.max(1)),
            priority: record.priority,
        })
    }
}

/// Asks for `host` in each search domain until one has it.
///
/// Silence ends the search, and so does a server's error about the name that answered last time:
/// neither says that the name is gone, and a later domain may hold another service of that name.
async fn search<T, F: Future<Output = Result<T, Failure>>>(
    sources: &Sources,
    host: &str,
    found_as: Option<&Name>,
    ask: impl Fn(Name) -> F,
) -> Result<(Name, T), Failure> {
    let mut worst = Failure::BadName;
    for name in sources.candidates(host) {
        match ask(name.clone()).await {
            Ok(answer) => return Ok((name, answer)),
            Err(failure) if failure.is_silence() => return Err(failure),
            Err(failure) if !failure.is_denial() && found_as == Some(&name) => return Err(failure),
            Err(failure) => worst = worst.max(failure),
        }
    }
    Err(worst)
}

/// A target of `.` says that the service is not offered.
fn offered(record: &Record) -> Option<&SRV> {
    match &record.data {
        RData::SRV(srv) if !srv.target.is_root() && srv.port != 0 => Some(srv),
        _ => None,
    }
}

/// Filtering resolvers answer 0.0.0.0 for a blocked name, and dialling that reaches this machine.
fn usable_ip(record: &Record) -> Option<IpAddr> {
    let ip = record.data.ip_addr()?.to_canonical();
    (!ip.is_unspecified()).then_some(ip)
}

fn time_to_live(lookup: &Lookup) -> Duration {
    let seconds = lookup.answers().iter().map(|record| record.ttl).min();
    Duration::from_secs(seconds.unwrap_or(0).into())
}
