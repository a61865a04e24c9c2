//! One question to the name servers, each in turn.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hickory_proto::op::{Query, ResponseCode};
use hickory_proto::rr::{Name, Record, RecordType};
use tokio::sync::Semaphore;

use super::exchange::{self, Answer};
use super::failure::Failure;
use super::reply::is_error;
use crate::net::{clock, outbound};

/// Each query holds a socket, and servers drop what comes in too large a burst.
pub const MOST_QUERIES_AT_ONCE: usize = 64;
/// How long a silent server is asked last. Not for ever, since the others may know fewer names.
const PASSED_OVER_FOR: Duration = Duration::from_secs(10);
/// A longer chain of aliases is taken for a loop.
const MOST_ALIASES: usize = 16;

pub struct Servers {
    servers: Vec<Server>,
    only_tcp: bool,
    permits: Arc<Semaphore>,
}

struct Server {
    address: SocketAddr,
    /// A [`crate::pool::Moment`].
    passed_over_until: AtomicU64,
}

/// The records of one name and type.
pub struct Records {
    /// Never empty.
    pub records: Vec<Record>,
    pub additionals: Vec<Record>,
    pub ttl: Duration,
    pub may_be_cut: bool,
}

impl Servers {
    pub fn new(addresses: &[SocketAddr], only_tcp: bool, permits: Arc<Semaphore>) -> Self {
        let server = |&address| Server {
            address,
            passed_over_until: AtomicU64::new(0),
        };
        Self {
            servers: addresses.iter().map(server).collect(),
            only_tcp,
            permits,
        }
    }

    /// Follows aliases, also where a server that does not recurse gives only the first.
    pub async fn records(
        &self,
        name: &Name,
        kind: RecordType,
        wait: Duration,
    ) -> Result<Records, Failure> {
        let _permit = self.permits.acquire().await;
        let (mut name, mut ttl, mut aliases) = (name.clone(), u32::MAX, 0);
        loop {
            let query = Query::query(name.clone(), kind);
            let Answer { reply, may_be_cut } = Box::pin(self.ask(&query, wait)).await?;
            if reply.code == ResponseCode::NXDomain {
                return Err(Failure::NoSuchName);
            }
            while let Some((target, seconds)) = reply.alias_of(&name) {
                (name, ttl, aliases) = (target, ttl.min(seconds), aliases + 1);
                if aliases > MOST_ALIASES {
                    return Err(Failure::NoRecords);
                }
            }
            let mut records = reply.answers;
            records.retain(|record| record.record_type() == kind && record.name == name);
            if let Some(shortest) = records.iter().map(|record| record.ttl).min() {
                return Ok(Records {
                    records,
                    additionals: reply.additionals,
                    ttl: Duration::from_secs(ttl.min(shortest).into()),
                    may_be_cut,
                });
            }
            if name == *query.name() || reply.has_soa {
                return Err(Failure::NoRecords);
            }
        }
    }

    /// Asks until a server gives records or denies that there are any.
    async fn ask(&self, query: &Query, wait: Duration) -> Result<Answer, Failure> {
        let (mut order, now) = (Vec::from_iter(&self.servers), clock::now());
        order.sort_by_cached_key(|server| server.passed_over_until.load(Relaxed) > now.0);
        let mut failures = Vec::<(&Server, Failure)>::new();
        for server in order {
            let address = server.address;
            let outcome = match self.only_tcp {
                true => exchange::ask_over_tcp(address, query, wait).await,
                false => exchange::ask(address, query, wait).await,
            };
            let failure = match outcome {
                Err(error) => Failure::Silence(address, outbound::describe(&error)),
                Ok(Answer { reply, .. }) if is_error(reply.code) => {
                    Failure::Rejected(address, reply.code.to_str().to_lowercase())
                }
                Ok(Answer { reply, .. }) if reply.is_truncated && reply.answers.is_empty() => {
                    Failure::Rejected(address, "a reply that cannot be read".into())
                }
                Ok(answer) if answer.reply.is_referral => continue,
                Ok(answer) => {
                    // Only now is it known that the server was silent, and not the name's zone.
                    let until = clock::now().plus(PASSED_OVER_FOR).0;
                    for (silent, _) in failures.iter().filter(|(_, f)| f.is_silence()) {
                        silent.passed_over_until.store(until, Relaxed);
                    }
                    return Ok(answer);
                }
            };
            failures.push((server, failure));
        }
        let mildest = failures.into_iter().map(|(_, failure)| failure).min();
        Err(mildest.unwrap_or(Failure::NoRecords))
    }
}
