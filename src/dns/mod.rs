//! One look-up of one name. When to ask again, and what to keep of earlier answers, is decided
//! in `control`.
//!
//! The C library tells no TTL, asks for no SRV record, takes a cut answer for whole, and searches
//! on when a name is gone. So the name servers are asked from here, and `getaddrinfo` only for
//! what it alone can find.

mod exchange;
mod failure;
mod files;
mod host;
mod reply;
mod resolv_conf;
mod search;
mod servers;
mod service;
mod system;

use std::sync::Arc;

use self::files::Files;
use crate::config::{self, Query};
use crate::control::{Lookup, LookupFailure, Resolution};

/// Clones share one limit on the queries under way.
#[derive(Clone)]
pub struct Resolver {
    files: Arc<Files>,
}

impl Resolver {
    pub fn new(dns: &config::Dns) -> Self {
        Self {
            files: Arc::new(Files::new(dns.servers.clone())),
        }
    }

    pub async fn resolve(&self, lookup: &Lookup) -> Result<Resolution, LookupFailure> {
        let search = search::Search {
            sources: self.files.current().await?,
            found_as: lookup.found_as.clone(),
            is_first: lookup.is_first,
        };
        Ok(match &lookup.query {
            Query::Srv { name } => service::resolve(&search, name).await?,
            Query::Host { host, port } | Query::Records { host, port } => {
                host::resolve(&search, host, *port).await?
            }
        })
    }
}
