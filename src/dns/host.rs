//! The addresses of a host, from `/etc/hosts`, the name servers and the system's resolver.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::rr::{Name, Record, RecordType};

use super::failure::Failure;
use super::files::{HostSources, RECHECK_FILES};
use super::search::{FIRST_WAIT, Search};
use super::system;
use crate::control::{Resolution, ResolvedHost};

/// As long as the C library may take with three silent servers.
const SYSTEM_WAIT: Duration = Duration::from_secs(30);

pub struct Addresses {
    /// It has no name or port yet.
    pub host: ResolvedHost,
    /// The full name, if the name servers gave them.
    pub found_as: Option<Name>,
    pub ttl: Duration,
    pub may_be_cut: bool,
}

pub async fn resolve(search: &Search, host: &str, port: u16) -> Result<Resolution, Failure> {
    let found = addresses(search, host).await?;
    Ok(Resolution {
        found_as: found.found_as.as_ref().map(Name::to_ascii),
        ttl: found.ttl,
        may_be_cut: found.may_be_cut,
        hosts: vec![ResolvedHost {
            name: host.to_owned(),
            port,
            ..found.host
        }],
    })
}

/// Once the name servers have had a name, the system's resolver is no longer asked for it, since
/// that would search on into other domains.
async fn addresses(search: &Search, host: &str) -> Result<Addresses, Failure> {
    let (order, listed) = (search.sources.host_sources, listed(search, host));
    let in_dns = async {
        let (name, found) = search.run(host, |name| both_families(search, name)).await?;
        Ok(Addresses {
            found_as: Some(name),
            ..found
        })
    };
    match (order, listed) {
        (HostSources::FilesNotFirst, listed) if listed.is_some() || !search.is_settled(host) => {
            let (system, in_dns) = tokio::join!(from_system(search, host), in_dns);
            reconcile(system, in_dns).or_else(|failure| listed.unwrap_or(Err(failure)))
        }
        (_, Some(listed)) => listed,
        _ if order == HostSources::ChosenServers || search.is_settled(host) => in_dns.await,
        (HostSources::FilesThenOthers, _) => {
            let (system, in_dns) = tokio::join!(from_system(search, host), in_dns);
            reconcile(system, in_dns)
        }
        _ => match in_dns.await {
            // The C library may get on with a server or a file that we cannot.
            Err(failure) if !search.is_first => {
                reconcile(from_system(search, host).await, Err(failure))
            }
            outcome => outcome,
        },
    }
}

/// For an SRV target, which is a full name. The system's resolver is asked only after a denial,
/// so that silent servers are not waited for twice.
pub async fn target_addresses(search: &Search, target: &Name) -> Result<Addresses, Failure> {
    let name = target.to_ascii();
    if let Some(listed) = listed(search, &name) {
        return listed;
    }
    let may_ask_system = search.sources.host_sources != HostSources::ChosenServers;
    match both_families(search, target.clone()).await {
        Err(failure) if failure.is_denial() && may_ask_system => {
            from_system(search, &name).await.or(Err(failure))
        }
        outcome => outcome,
    }
}

/// The system knows best. But where it only repeats the name servers, their own answer is whole
/// and has a TTL.
fn reconcile(
    system: Result<Addresses, Failure>,
    in_dns: Result<Addresses, Failure>,
) -> Result<Addresses, Failure> {
    match (system, in_dns) {
        (Ok(system), Ok(in_dns)) if !system.host.ips.is_disjoint(&in_dns.host.ips) => Ok(in_dns),
        (Err(Failure::Blocked), _) => Err(Failure::Blocked),
        (Ok(found), _) | (Err(_), Ok(found)) => Ok(found),
        (Err(system), Err(in_dns)) => Err(system.max(in_dns)),
    }
}

fn listed(search: &Search, host: &str) -> Option<Result<Addresses, Failure>> {
    Some(without_ttl(search.sources.listed(host)?.iter().copied()))
}

async fn from_system(search: &Search, host: &str) -> Result<Addresses, Failure> {
    let wait = match search.is_first {
        true => FIRST_WAIT,
        false => SYSTEM_WAIT,
    };
    without_ttl(system::addresses(host, wait).await?)
}

fn without_ttl(ips: impl IntoIterator<Item = IpAddr>) -> Result<Addresses, Failure> {
    let ips: BTreeSet<_> = ips.into_iter().filter_map(usable).collect();
    if ips.is_empty() {
        return Err(Failure::Blocked);
    }
    Ok(Addresses {
        host: ResolvedHost {
            ips,
            ..ResolvedHost::default()
        },
        found_as: None,
        ttl: RECHECK_FILES,
        may_be_cut: false,
    })
}

/// Fails unless one of the two has an address.
async fn both_families(search: &Search, name: Name) -> Result<Addresses, Failure> {
    let ask_v6 = async {
        match search.sources.conf.no_aaaa {
            true => Err(Failure::NoRecords),
            false => search.records(&name, RecordType::AAAA).await,
        }
    };
    let (v4, v6) = tokio::join!(search.records(&name, RecordType::A), ask_v6);
    let answers = || [&v4, &v6].into_iter().flatten();
    let Some(ttl) = answers().map(|answer| answer.ttl).min() else {
        return Err(match (v4.err(), v6.err()) {
            // It speaks for every type. Not so for AAAA, which broken servers deny (RFC 4074, 4.2).
            (Some(Failure::NoSuchName), _) => Failure::NoSuchName,
            (v4, v6) => v4.max(v6).unwrap_or(Failure::NoRecords),
        });
    };
    let records = answers().flat_map(|answer| &answer.records);
    let ips: BTreeSet<_> = records.filter_map(usable_ip).collect();
    if ips.is_empty() {
        return Err(Failure::Blocked);
    }
    let unanswered = |outcome: &Result<_, Failure>| outcome.as_ref().is_err_and(|f| !f.is_denial());
    Ok(Addresses {
        host: ResolvedHost {
            ips,
            v4_unanswered: unanswered(&v4),
            v6_unanswered: unanswered(&v6),
            ..ResolvedHost::default()
        },
        found_as: None,
        ttl,
        may_be_cut: answers().any(|answer| answer.may_be_cut),
    })
}

pub fn usable_ip(record: &Record) -> Option<IpAddr> {
    usable(record.data.ip_addr()?)
}

/// Block lists give 0.0.0.0 for a name, and dialling that reaches this machine.
fn usable(ip: IpAddr) -> Option<IpAddr> {
    Some(ip.to_canonical()).filter(|ip| !ip.is_unspecified())
}
