//! `ringlb check`.

use std::path::Path;

use super::access;
use crate::cli::{Failure, warn};
use crate::config::{self, Check, Config, Diagnostic, Target};
use crate::health::{Checker, SetupError};
use crate::logging::printable;
use crate::ring::Weight;
use crate::watch;

/// The line to print for a valid file.
pub(super) fn run(path: &Path, socket: Option<&Path>) -> Result<String, Failure> {
    let config = load(path).map_err(|fault| Failure::Diagnostic(fault.to_string()))?;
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
    for listener in config.listeners.iter().filter(|l| l.starttls.is_some()) {
        if let Some(fallback) = listener.pool
            && listener.routes.iter().any(|route| route.pool != fallback)
        {
            warn(&format!(
                "on listener {}, a client that falls back to plain text (sslmode=prefer or allow) \
                 names no server, and lands in pool {} whichever it asked for; leave out the \
                 listener's `pool` to refuse it instead",
                listener.address, config.pools[fallback].name
            ));
        }
    }
    for problem in access::problems(path, socket, &config) {
        warn(&problem);
    }
    let file = printable(&path.to_string_lossy()).into_owned();
    Ok(format!("{file} is valid: {}\n", contents(&config)))
}

/// Also reads the files that database checks name, as a running balancer would.
fn load(path: &Path) -> Result<Config, Diagnostic> {
    let content = watch::read(path)?;
    let config = config::parse(&content, path)?;
    for pool in &config.pools {
        if let Some(Check::Database(..)) = pool.health.check
            && let Err(SetupError { setting, reason }) = Checker::new(pool)
        {
            let keys = ["pool", &pool.name].into_iter().chain(setting.split('.'));
            return Err(config::refuse(&content, path, keys, reason));
        }
    }
    Ok(config)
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
