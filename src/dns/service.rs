//! The targets of an SRV name, with their addresses.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use hickory_proto::rr::rdata::SRV;
use hickory_proto::rr::{RData, Record, RecordType};
use tokio::task::JoinSet;

use super::failure::Failure;
use super::host::{target_addresses, usable_ip};
use super::search::Search;
use crate::control::{Resolution, ResolvedHost, Srv};

/// Asks for each target too, since the addresses that come with an SRV answer may be only those
/// that fitted.
pub async fn resolve(search: &Search, service: &str) -> Result<Resolution, Failure> {
    let ask = |name| async move { search.records(&name, RecordType::SRV).await };
    let (name, answer) = search.run(service, ask).await?;
    let mut records: Vec<&SRV> = answer.records.iter().filter_map(as_srv).collect();
    // RFC 2782: a target of `.` says that the service is "decidedly not available".
    let is_withdrawn = records.iter().all(|record| record.target.is_root());
    records.retain(|record| !record.target.is_root() && record.port != 0);
    if records.is_empty() && !is_withdrawn {
        return Err(Failure::NoRecords);
    }

    let mut lookups = JoinSet::new();
    for target in BTreeSet::from_iter(records.iter().map(|record| record.target.clone())) {
        let search = search.clone();
        lookups.spawn(async move {
            let outcome = target_addresses(&search, &target).await;
            (target, outcome)
        });
    }
    let targets: HashMap<_, _> = lookups.join_all().await.into_iter().collect();
    let target = |record: &&SRV| {
        let additionals = answer.additionals.iter();
        let attached = additionals.filter(|other| other.name == record.target);
        let found = match targets.get(&record.target) {
            Some(Ok(found)) => found.host.clone(),
            failed => ResolvedHost {
                denied: matches!(failed, Some(Err(failure)) if failure.is_denial()),
                ..ResolvedHost::default()
            },
        };
        let name = record.target.to_lowercase().to_ascii();
        ResolvedHost {
            name: name.strip_suffix('.').unwrap_or(&name).to_owned(),
            port: record.port,
            srv: Some(Srv {
                priority: record.priority,
                weight: record.weight,
                attached: attached.filter_map(usable_ip).collect(),
            }),
            ..found
        }
    };
    let found = || targets.values().flatten();
    let lifetimes = found().map(|found| found.ttl);
    Ok(Resolution {
        found_as: Some(name.to_ascii()),
        ttl: lifetimes.fold(answer.ttl, Duration::min),
        may_be_cut: answer.may_be_cut || found().any(|found| found.may_be_cut),
        hosts: records.iter().map(target).collect(),
    })
}

fn as_srv(record: &Record) -> Option<&SRV> {
    match &record.data {
        RData::SRV(srv) => Some(srv),
        _ => None,
    }
}
