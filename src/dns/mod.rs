//! Follows names in DNS.
//!
//! hickory speaks to each server. The order of `/etc/hosts`, search domains and servers is kept
//! here, because hickory reads its files only once, and searches on after a timeout, which could
//! hand a pool to another name's addresses.

mod lookup;
mod servers;
mod system;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::lookup::Memory;
use self::system::System;
use crate::config::{self, Query};

const SHORTEST_TTL: Duration = Duration::from_secs(1);
/// Docker gives every container a TTL of ten minutes, however short its life.
const LONGEST_TTL: Duration = Duration::from_secs(30);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

/// One ring member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    pub name: String,
    /// The DNS name that has the addresses.
    pub host: Option<String>,
    /// Sorted, IPv4 first, and never empty.
    pub addresses: Vec<SocketAddr>,
    /// An SRV record's, at least 1.
    pub weight: Option<u16>,
    /// An SRV record's, else 0. Lower is better.
    pub priority: u16,
}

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

    /// Looks `query` up for ever. Reports the first outcome, and after it only changes: other
    /// members (sorted by name, never none), the first failure of a run, and the recovery.
    pub async fn follow(
        self,
        query: Query,
        mut report: impl FnMut(Result<Vec<Found>, String>) + Send,
    ) {
        let mut memory = Memory::default();
        let mut reported: Option<Result<Vec<Found>, ()>> = None;
        let mut retry = FIRST_RETRY;
        loop {
            // Boxed, so that each of thousands of sleeping followers stays small.
            let outcome = Box::pin(memory.refresh(self.system.current(), &query)).await;
            let (members, lifetime) = match outcome {
                Ok(answer) => (Ok(answer.value), Some(answer.ttl)),
                Err(reason) => (Err(reason), None),
            };
            let state = Some(members.clone().map_err(drop));
            if state != reported {
                reported = state;
                report(members);
            }
            let pause = match lifetime {
                Some(ttl) => {
                    retry = FIRST_RETRY;
                    ttl.clamp(SHORTEST_TTL, LONGEST_TTL)
                }
                None => {
                    let next = (retry * 2).min(LONGEST_RETRY);
                    std::mem::replace(&mut retry, next)
                }
            };
            tokio::time::sleep(pause).await;
        }
    }
}
