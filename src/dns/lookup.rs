//! The queries that make up one look-up of a host, or of a service and its targets.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::lookup::Lookup;
use hickory_proto::rr::rdata::SRV;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use tokio::task::JoinSet;

use super::servers::Failure;
use super::system::{RECHECK_FILES, Sources};
use crate::control::{Resolution, ResolvedHost, Srv};

pub async fn host(
    sources: &Sources,
    host: &str,
    port: u16,
    found_as: Option<&str>,
) -> Result<Resolution, Failure> {
    let (found_as, (found, ttl)) = match sources.listed(host) {
        Some(listed) => {
            let found = ResolvedHost {
                ips: listed.clone(),
                ..ResolvedHost::default()
            };
            (None, (found, RECHECK_FILES))
        }
        None => {
            let ask = |name| both_families(sources, name);
            let (name, found) = search(sources, host, found_as, ask).await?;
            (Some(name.to_ascii()), found)
        }
    };
    let name = host.to_owned();
    Ok(Resolution {
        found_as,
        ttl,
        hosts: vec![ResolvedHost {
            name,
            port,
            ..found
        }],
    })
}

/// Fails unless one of the two has an address.
async fn both_families(sources: &Sources, name: Name) -> Result<(ResolvedHost, Duration), Failure> {
    let (v4, v6) = tokio::join!(
        sources.servers.ask(&name, RecordType::A),
        sources.servers.ask(&name, RecordType::AAAA)
    );
    let unanswered = |outcome: &Result<_, Failure>| outcome.as_ref().is_err_and(|f| !f.is_denial());
    let answers = || [&v4, &v6].into_iter().flatten();
    let found = ResolvedHost {
        ips: answers()
            .flat_map(Lookup::answers)
            .filter_map(usable_ip)
            .collect(),
        v4_unanswered: unanswered(&v4),
        v6_unanswered: unanswered(&v6),
        ..ResolvedHost::default()
    };
    match answers().map(time_to_live).min() {
        Some(ttl) if !found.ips.is_empty() => Ok((found, ttl)),
        _ => Err(v4.err().max(v6.err()).unwrap_or(Failure::NoRecords)),
    }
}

/// Asks for each target too, since the addresses that come with an SRV answer may be only those
/// that fitted.
pub async fn service(
    sources: &Arc<Sources>,
    service: &str,
    found_as: Option<&str>,
) -> Result<Resolution, Failure> {
    let ask = |name| async move { sources.servers.ask(&name, RecordType::SRV).await };
    let (name, lookup) = search(sources, service, found_as, ask).await?;
    let records: Vec<&SRV> = lookup.answers().iter().filter_map(offered).collect();
    if records.is_empty() {
        return Err(Failure::NoRecords);
    }
    let mut lookups = JoinSet::new();
    for target in BTreeSet::from_iter(records.iter().map(|record| record.target.clone())) {
        let sources = sources.clone();
        lookups.spawn(async move {
            let found = host(&sources, &target.to_ascii(), 0, None).await;
            Some((target, found.ok()?))
        });
    }
    let targets: HashMap<_, _> = lookups.join_all().await.into_iter().flatten().collect();
    let target = |record: &&SRV| {
        let attached = lookup
            .additionals()
            .iter()
            .filter(|r| r.name == record.target);
        let found = targets
            .get(&record.target)
            .and_then(|found| found.hosts.first());
        let name = record.target.to_lowercase().to_ascii();
        ResolvedHost {
            name: name.strip_suffix('.').unwrap_or(&name).to_owned(),
            port: record.port,
            srv: Some(Srv {
                priority: record.priority,
                weight: record.weight,
                attached: attached.filter_map(usable_ip).collect(),
            }),
            ..found.cloned().unwrap_or_default()
        }
    };
    let lifetimes = targets.values().map(|found| found.ttl);
    Ok(Resolution {
        found_as: Some(name.to_ascii()),
        ttl: lifetimes.fold(time_to_live(&lookup), Duration::min),
        hosts: records.iter().map(target).collect(),
    })
}

/// Asks for `host` in each search domain until one has it.
///
/// Silence ends the search, and so does a server's error about the name that answered last time:
/// neither says that the name is gone, and a later domain may hold another service of that name.
async fn search<T, F: Future<Output = Result<T, Failure>>>(
    sources: &Sources,
    host: &str,
    found_as: Option<&str>,
    ask: impl Fn(Name) -> F,
) -> Result<(Name, T), Failure> {
    let mut worst = Failure::BadName;
    for name in sources.candidates(host) {
        match ask(name.clone()).await {
            Ok(answer) => return Ok((name, answer)),
            Err(failure) if failure.is_silence() => return Err(failure),
            Err(failure) if !failure.is_denial() && found_as == Some(&name.to_ascii()) => {
                return Err(failure);
            }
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
