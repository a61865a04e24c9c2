//! What a worker can be told to do.

use std::net::IpAddr;
use std::sync::Arc;

use socket2::Socket;
use tokio::sync::{mpsc, oneshot};

use super::connection::DetachedConnection;
use super::filter::Filter;
use super::listed::Listed;
use crate::pool::{AddressState, ListenerId, Moment, PoolId};

pub enum Command {
    /// Starts accepting on these sockets.
    Listen(ListenerId, Vec<Arc<Socket>>),
    /// Stops accepting, after taking the clients that are already in the backlog.
    Unlisten(ListenerId),
    /// Closes the client that has waited longest for its hello, if that was overdue by this moment.
    /// The moment keeps two workers that ask at once from evicting two clients.
    Evict(ListenerId, Moment),
    /// Counts every open connection against its listener's `max_connections_per_client`, unless
    /// it is counted already. For when a reload adds that limit.
    CountClients,
    /// Applies `close_when_down` and `rebalance` to the connections of these pools, which are
    /// sorted. Sends back, for each pool, how many are now to move.
    Review(Arc<[PoolId]>, mpsc::UnboundedSender<(PoolId, usize)>),
    /// Stops accepting and leaves the backlog alone. With a sender, every connection goes there:
    /// those that relay at once, the others when they have finished the step that they are in.
    Detach(Option<mpsc::UnboundedSender<DetachedConnection>>),
    /// Ends a `Detach`, and carries on with these connections.
    Adopt(Vec<DetachedConnection>),
    /// Finds a client's upstreams, for another worker.
    LookUp(Lookup),
    /// Lists connections for an operator, and may close them. Later commands do not wait for it.
    List(Listing),
    /// Resets every connection and ends the thread.
    Stop,
    /// Shows that the worker is alive.
    Ping,
    /// The same, about once a second. The worker also closes the pipes that it no longer uses.
    Tick,
}

/// Asks which addresses a client is connected to, through one listener.
pub struct Lookup {
    pub listener: ListenerId,
    pub client: IpAddr,
    /// Gets each with its pool, and is dropped after the last.
    pub answers: mpsc::UnboundedSender<(PoolId, Arc<AddressState>)>,
}

#[derive(Clone)]
pub struct Listing {
    /// Its ids are sorted.
    pub filter: Arc<Filter>,
    /// Of the latest connection when the operator asked.
    pub last_id: u64,
    pub close: bool,
    pub answers: mpsc::UnboundedSender<Found>,
}

pub enum Found {
    Connections(Vec<Listed>),
    /// The worker has looked at every connection.
    All,
}

/// A command on its way to a worker.
pub struct Message {
    pub command: Command,
    /// Once the command is carried out, the worker sends here how many tasks it has.
    pub done: Option<oneshot::Sender<usize>>,
}
