//! A client between its accept and its upstream.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::os::fd::AsFd;
use std::sync::Arc;

use socket2::Socket;

use crate::net::stream;
use crate::pool::{Admission, Moment, Pool};
use crate::ring::Key;

/// Who is on the other end, for as long as the connection lasts.
pub struct Client {
    pub place: Admission,
    /// From a trusted PROXY header if there was one. `None` on a Unix socket.
    pub address: Option<SocketAddr>,
    pub server_name: Option<Box<Key>>,
    pub arrived: Moment,
}

impl Client {
    /// Clients of a Unix socket are on this machine.
    pub fn ip_of(address: Option<SocketAddr>) -> IpAddr {
        address.map_or(Ipv4Addr::LOCALHOST.into(), |address| address.ip())
    }

    pub fn ip(&self) -> IpAddr {
        Self::ip_of(self.address)
    }

    pub fn key(&self, pool: &Pool) -> Key {
        pool.key(self.ip(), self.server_name.as_deref())
    }
}

/// A client that has said all that decides its pool.
pub struct Caller<S = Unserved<Socket>> {
    pub socket: S,
    pub client: Client,
    pub pool: Arc<Pool>,
    /// The address that it connected to, from a trusted PROXY header.
    pub destination: Option<SocketAddr>,
    /// Read from the client, and owed to the upstream.
    pub early: Vec<u8>,
    /// We agreed to TLS in PostgreSQL's name, so the upstream must be asked the same.
    pub postgres_tls: bool,
}

impl<S> Caller<S> {
    pub fn try_map_socket<T, E>(
        self,
        change: impl FnOnce(S) -> Result<T, E>,
    ) -> Result<Caller<T>, E> {
        Ok(Caller {
            socket: change(self.socket)?,
            client: self.client,
            pool: self.pool,
            destination: self.destination,
            early: self.early,
            postgres_tls: self.postgres_tls,
        })
    }
}

/// A socket that is reset if dropped, so that no refusal passes for an empty answer.
pub struct Unserved<S: AsFd>(Option<S>);

impl<S: AsFd> Unserved<S> {
    pub fn new(socket: S) -> Self {
        Self(Some(socket))
    }

    pub fn into_inner(mut self) -> S {
        self.0.take().expect("only this method empties it")
    }
}

impl<S: AsFd> Deref for Unserved<S> {
    type Target = S;

    fn deref(&self) -> &S {
        self.0.as_ref().expect("only `into_inner` empties it")
    }
}

impl<S: AsFd> Drop for Unserved<S> {
    fn drop(&mut self) {
        if let Some(socket) = &self.0 {
            stream::reset_on_close(&socket2::SockRef::from(socket));
        }
    }
}
