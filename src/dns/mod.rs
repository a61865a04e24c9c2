//! One look-up of one name. When to ask again, and what to keep of earlier answers, is decided
//! in `control`.
//!
//! hickory speaks to each server. The order of `/etc/hosts`, search domains and servers is kept
//! here, because hickory reads its files only once, and searches on after a timeout, which could
//! hand a pool to another name's addresses.

mod lookup;
mod servers;
mod system;

use std::sync::Arc;

use self::system::System;
use crate::config::{self, Query};
use crate::control::{Lookup, Resolution};

/// Clones share one limit on the queries under way.
#[derive(Clone)]
pub struct Resolver {
    system: Arc<System>,
}

impl Resolver {
    pub fn new(dns: &config::Dns) -> Self {
        Self {
            system: Arc::new(System::new(dns.servers.clone())),
        }
    }

    /// Fails with the reason for the log.
    pub async fn resolve(&self, lookup: &Lookup) -> Result<Resolution, String> {
        let (sources, found_as) = (self.system.current(), lookup.found_as.as_deref());
        let outcome = match &lookup.query {
            Query::Srv { name } => lookup::service(&sources, name, found_as).await,
            Query::Host { host, port } | Query::Records { host, port } => {
                lookup::host(&sources, host, *port, found_as).await
            }
        };
        outcome.map_err(|failure| failure.to_string())
    }
}
