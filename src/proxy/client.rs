//! Who a client is, and what it has asked for.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use socket2::Socket;

use super::early::EarlyBytes;
use crate::net::stream::ResetOnDrop;
use crate::pool::{Admission, Moment, Pool};
use crate::ring::Key;

/// Who is on the other end, for as long as the connection lasts.
pub struct Client {
    /// What an operator calls it.
    pub id: u64,
    pub admission: Admission,
    /// From a trusted PROXY header if there was one. `None` on a Unix socket.
    pub address: Option<SocketAddr>,
    /// Its socket is known to be a TCP one. An upgrade does not pass this on.
    pub is_tcp: bool,
    pub server_name: Option<Box<Key>>,
    pub arrived: Moment,
}

impl Client {
    /// Clients of a Unix socket are on this machine.
    pub fn ip_of(address: Option<SocketAddr>) -> IpAddr {
        address.map_or(Ipv4Addr::LOCALHOST.into(), |address| address.ip())
    }

    /// An address as logs and listings show it.
    pub fn show(address: Option<SocketAddr>) -> String {
        address.map_or("unix".into(), |address| address.to_string())
    }

    pub fn ip(&self) -> IpAddr {
        Self::ip_of(self.address)
    }

    pub fn key(&self, pool: &Pool) -> Key {
        pool.key(self.ip(), self.server_name.as_deref())
    }
}

/// What the peek step learned: where the client goes, and what its upstream must be sent first.
pub struct Request {
    pub pool: Arc<Pool>,
    /// `pool` is in effect, and from the latest snapshot.
    pub just_routed: bool,
    /// The address that it connected to, from a trusted PROXY header.
    pub destination: Option<SocketAddr>,
    /// Those of that header, if a pool of its listener passes them on.
    pub tlvs: EarlyBytes,
    /// Read from the client, and owed to the upstream.
    pub early: EarlyBytes,
    /// We agreed to TLS in PostgreSQL's name, so the upstream must be asked the same.
    pub postgres_tls: bool,
    /// When `retry_for` runs out. Set when the client first finds no upstream.
    pub retry_until: Option<Moment>,
}

/// A client that has a pool but no upstream yet, and belongs to no worker.
pub struct RoutedClient {
    pub socket: ResetOnDrop<Socket>,
    pub client: Client,
    pub request: Request,
}
