//! What a listing says of one connection.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::client::Client;
use crate::pool::{ListenerState, Moment, Pool};
use crate::ring::Key;

pub struct Listed {
    pub id: u64,
    /// `None` on a Unix socket.
    pub client: Option<SocketAddr>,
    pub listener: Arc<ListenerState>,
    pub pool: Option<Arc<str>>,
    pub upstream: Option<Arc<str>>,
    /// `None` until it has a pool, and once that has left the file.
    pub key: Option<Key>,
    pub stage: Stage,
    pub arrived: Moment,
    pub last_active: Moment,
    /// Read from the client, and from the upstream.
    pub bytes: [u64; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    /// It owes a PROXY header or a ClientHello.
    Hello,
    /// It waits for room, for a first check, or for the next round of `retry_for`.
    Queued,
    Connecting,
    /// Its upstream has failed it, and it is looking for another.
    FailingOver,
    Relaying,
}

impl Listed {
    /// A client that has no upstream.
    pub(super) fn new(client: &Client, pool: Option<&Arc<Pool>>, stage: Stage) -> Self {
        Self {
            id: client.id,
            client: client.address,
            listener: client.admission.listener().clone(),
            pool: pool.map(|pool| pool.name.clone()),
            upstream: None,
            key: pool.map(|pool| client.key(pool)),
            stage,
            arrived: client.arrived,
            last_active: client.arrived,
            bytes: [0, 0],
        }
    }
}
