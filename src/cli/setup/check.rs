//! `ringlb check`.

use std::io::{self, Write};
use std::path::Path;

use super::{access, probe};
use crate::cli::{Failure, warn};
use crate::config::{self, Check, Config, Diagnostic, Listener, Target};
use crate::control::Unusable;
use crate::daemon::http_access::{HttpAccess, password_warning};
use crate::health::{Checker, SetupError};
use crate::logging::printable;
use crate::ring::Weight;
use crate::watch;

pub(super) fn run(path: &Path, socket: Option<&Path>, probe: bool) -> Result<(), Failure> {
    let (config, checkers) =
        load(path, probe).map_err(|fault| Failure::Diagnostic(fault.to_string()))?;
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
            && listener
                .routes
                .iter()
                .any(|route| route.pool != Some(fallback))
        {
            warn(&format!(
                "on listener {}, a client that falls back to plain text (sslmode=prefer or allow) \
                 names no server, and lands in pool {} whichever it asked for; leave out the \
                 listener's `pool` to refuse it instead",
                listener.address, config.pools[fallback].name
            ));
        }
    }
    password_warning(&config.admin).into_iter().for_each(warn);
    let mut on_the_way = config.state_dir.iter().flat_map(|dir| dir.ancestors());
    if let Some(file) = on_the_way.find(|place| place.exists() && !place.is_dir()) {
        warn(&format!(
            "{} is not a folder, so nothing can be saved in state_dir",
            file.display()
        ));
    }
    for problem in access::problems(path, socket, &config) {
        warn(&problem);
    }
    let file = printable(&path.to_string_lossy()).into_owned();
    let mut lines = vec![format!("{file} is valid: {}", contents(&config))];
    lines.extend(
        config
            .listeners
            .iter()
            .filter_map(|l| silent_clients(l, &config)),
    );
    let printed = writeln!(io::stdout(), "{}", lines.join("\n"));
    if probe {
        probe::run(&config, checkers)?;
    }
    printed.map_err(Failure::Output)
}

/// Also reads the password files, as a running balancer would. With `probe` it sets up the check
/// of every pool, and not only those of databases.
fn load(path: &Path, probe: bool) -> Result<(Config, Vec<Checker>), Diagnostic> {
    let content = watch::read(path)?;
    let config = config::parse(&content, path)?;
    let refuse = |Unusable { setting, reason }| {
        config::refuse(&content, path, setting.iter().map(String::as_str), reason)
    };
    HttpAccess::new(&config.admin).map_err(refuse)?;
    let mut checkers = Vec::new();
    for pool in &config.pools {
        if probe || matches!(pool.health.check, Some(Check::Database(..))) {
            checkers.push(
                Checker::new(pool).map_err(|SetupError { setting, reason }| {
                    let keys = ["pool", &pool.name].into_iter().chain(setting.split('.'));
                    config::refuse(&content, path, keys, reason)
                })?,
            );
        }
    }
    Ok((config, checkers))
}

/// What a listener with a `protocol` route does with a client that waits for the server to speak.
fn silent_clients(listener: &Listener, config: &Config) -> Option<String> {
    listener
        .routes
        .iter()
        .find(|route| route.protocol.is_some())?;
    let timeout = listener.hello_timeout.map(humantime::format_duration);
    let fate = match (timeout, listener.pool) {
        (None, _) => "waits for ever, since hello_timeout is off".into(),
        (Some(time), Some(pool)) => {
            format!("goes to pool {} after {time}", config.pools[pool].name)
        }
        (Some(time), None) => format!("is closed after {time}"),
    };
    let mut routes = listener.routes.iter();
    let exception = match routes.any(|route| route.protocol.is_none() && !route.reads_hello()) {
        true => ", unless a route with only `from` takes it",
        false => "",
    };
    let line = format!(
        "on {}, a client that sends nothing {fate}{exception}",
        listener.address
    );
    Some(printable(&line).into_owned())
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
