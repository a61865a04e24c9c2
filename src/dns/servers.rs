//! One question to the name servers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::rr::{Name, RecordType};
use tokio::sync::Semaphore;

use crate::net::outbound;

/// Each query holds a socket, and servers drop what comes in too large a burst.
pub const MOST_QUERIES_AT_ONCE: usize = 64;

/// Where there are several, the last in this order is the one to report.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Failure {
    #[error("not a valid DNS name")]
    BadName,
    #[error("no such name")]
    NoSuchName,
    #[error("no records")]
    NoRecords,
    #[error("{0} answered: {1}")]
    Rejected(SocketAddr, String),
    #[error("no answer from {0}: {1}")]
    Silence(SocketAddr, String),
    #[error("no name server in /etc/resolv.conf or `dns.servers`")]
    NoServers,
}

impl Failure {
    /// Whether a server said that there is no such record, as against failing to say.
    pub fn is_denial(&self) -> bool {
        matches!(self, Self::NoSuchName | Self::NoRecords)
    }

    pub fn is_silence(&self) -> bool {
        matches!(self, Self::Silence(..) | Self::NoServers)
    }

    fn of(server: SocketAddr, error: NetError) -> Self {
        match error {
            _ if error.is_nx_domain() => Self::NoSuchName,
            _ if error.is_no_records_found() => Self::NoRecords,
            NetError::Dns(DnsError::ResponseCode(code)) => {
                Self::Rejected(server, code.to_str().to_lowercase())
            }
            NetError::Timeout => Self::Silence(server, "timed out".to_owned()),
            NetError::Io(error) => Self::Silence(server, outbound::describe(&error)),
            other => Self::Silence(server, other.to_string()),
        }
    }
}

pub struct Servers {
    clients: Vec<(SocketAddr, TokioResolver)>,
    /// The server to ask first. It moves on from one that is silent.
    preferred: AtomicUsize,
    permits: Arc<Semaphore>,
}

impl Servers {
    pub fn new(addresses: &[SocketAddr], timeout: Duration, permits: Arc<Semaphore>) -> Self {
        let with_client = |&address| Some((address, client(address, timeout)?));
        Self {
            clients: addresses.iter().filter_map(with_client).collect(),
            preferred: AtomicUsize::new(0),
            permits,
        }
    }

    /// Asks each server in turn until one gives records or denies that there are any.
    pub async fn ask(&self, name: &Name, kind: RecordType) -> Result<Lookup, Failure> {
        let _permit = self.permits.acquire().await;
        let (first, count) = (self.preferred.load(Ordering::Relaxed), self.clients.len());
        let mut mildest = Failure::NoServers;
        for index in (first..count).chain(0..first) {
            let (address, client) = &self.clients[index];
            let failure = match Box::pin(client.lookup(name.clone(), kind)).await {
                Ok(lookup) => return Ok(lookup),
                Err(error) => Failure::of(*address, error),
            };
            if failure.is_denial() {
                return Err(failure);
            }
            if failure.is_silence() {
                self.preferred.store((index + 1) % count, Ordering::Relaxed);
            }
            mildest = mildest.min(failure);
        }
        Err(mildest)
    }
}

fn client(address: SocketAddr, timeout: Duration) -> Option<TokioResolver> {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    let config = ResolverConfig::from_name_servers(vec![server]);
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let options = builder.options_mut();
    options.timeout = timeout;
    options.max_active_requests = MOST_QUERIES_AT_ONCE;
    options.use_hosts_file = ResolveHosts::Never;
    options.os_port_selection = true;
    // Followers keep their own answers and retry by themselves. A cached denial would only keep
    // a new container waiting.
    options.cache_size = 0;
    options.attempts = 0;
    builder.build().ok()
}
