//! `ringlb demo`: the real balancer, with a built-in backend on each upstream address.

mod backends;
mod guide;
mod http;

use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use backends::Backends;

use crate::cli::{Failure, Global, run};
use crate::config::{Config, Endpoint, ListenAddress, Target};

const SHIPPED: &str = include_str!("../../../../lb.toml");

pub(super) fn run(global: &Global) -> Result<(), Failure> {
    let path = match &global.config {
        Some(path) => path.clone(),
        None => local_config()?,
    };
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("demo-backends")
        .enable_all()
        .build()
        .map_err(|error| Failure::Message(format!("cannot start the demo's backends: {error}")))?;
    let backends = Backends::new(runtime.handle().clone());

    let mut guide = Some(guide::Guide::new(global, &path));
    let prepare = move |config: &Config| {
        for (address, name) in loopback_upstreams(config)? {
            backends.provide(address, name)?;
        }
        if let Some(guide) = guide.take() {
            guide.print_when_ready(config.clone());
        }
        Ok(())
    };
    run::balance(path, global.socket.clone(), Some(Box::new(prepare)))
}

/// `./lb.toml`, written from the shipped one if there is none.
fn local_config() -> Result<PathBuf, Failure> {
    let path = Path::new("lb.toml");
    match File::create_new(path).and_then(|mut file| file.write_all(SHIPPED.as_bytes())) {
        Ok(()) => {
            let _ = writeln!(io::stdout(), "Wrote lb.toml in this folder.");
        }
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
        Err(error) => {
            let advice = "run the demo in a folder that you can write to";
            return Err(Failure::Message(format!(
                "cannot write lb.toml here: {error}; {advice}"
            )));
        }
    }
    Ok(path.into())
}

/// Each upstream's address and name, provided that nothing in `config` leaves this machine.
fn loopback_upstreams(config: &Config) -> Result<Vec<(SocketAddr, &str)>, String> {
    let refuse = |role: &str, address: &dyn std::fmt::Display| {
        Err(format!(
            "the demo takes only loopback addresses such as 127.0.0.1:7400, and {role} is {address}; \
             use `ringlb run` for real servers"
        ))
    };
    for range in config.listeners.iter().flat_map(|l| &l.address.0) {
        match &range.first {
            ListenAddress::Ip(address) if address.ip().is_loopback() => {}
            other => return refuse("a listener", other),
        }
    }
    if let Some(address) = config
        .admin
        .address
        .filter(|address| !address.ip().is_loopback())
    {
        return refuse("admin.address", &address);
    }
    let upstreams = config.pools.iter().flat_map(|pool| &pool.upstreams);
    let mut found = Vec::new();
    for upstream in upstreams {
        match &upstream.target {
            Target::Fixed(other) if other.uses_client_port() => {
                return refuse("an upstream", other);
            }
            Target::Fixed(Endpoint::Tcp(address)) if address.ip().is_loopback() => {
                found.push((*address, upstream.name.as_str()));
            }
            Target::Fixed(other) => return refuse("an upstream", other),
            Target::Lookup(other) => return refuse("an upstream", other),
        }
    }
    Ok(found)
}
