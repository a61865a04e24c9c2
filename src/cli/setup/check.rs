//! `ringlb check`.

use std::path::Path;

use crate::cli::{Failure, warn};
use crate::config::{Config, Target};
use crate::logging::printable;
use crate::ring::Weight;
use crate::watch;

/// The line to print for a valid file.
pub(super) fn run(path: &Path) -> Result<String, Failure> {
    let config = watch::load(path).map_err(|fault| Failure::Diagnostic(fault.to_string()))?;
    for pool in &config.pools {
        if pool
            .upstreams
            .iter()
            .all(|upstream| upstream.weight == Weight::ZERO)
        {
            warn(&format!(
                "every weight in pool {} is 0, so its new clients are refused",
                pool.name
            ));
        }
    }
    let file = printable(&path.to_string_lossy()).into_owned();
    Ok(format!("{file} is valid: {}\n", contents(&config)))
}

fn contents(config: &Config) -> String {
    let routes = config
        .listeners
        .iter()
        .map(|listener| listener.routes.len());
    let upstreams = config.pools.iter().flat_map(|pool| &pool.upstreams);
    let (discovered, listed): (Vec<_>, Vec<_>) = upstreams.partition(
        |upstream| matches!(&upstream.target, Target::Lookup(query) if query.discovers()),
    );
    let counts = [
        (config.listeners.len(), "listener", "listeners"),
        (routes.sum(), "route", "routes"),
        (config.pools.len(), "pool", "pools"),
        (listed.len(), "upstream", "upstreams"),
        (discovered.len(), "name to discover", "names to discover"),
    ];
    let phrases = counts
        .into_iter()
        .filter_map(|(count, one, many)| match count {
            0 => None,
            1 => Some(format!("1 {one}")),
            _ => Some(format!("{count} {many}")),
        });
    phrases.collect::<Vec<_>>().join(", ")
}
