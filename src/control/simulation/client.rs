//! What the model knows of each client.

use std::sync::Arc;

use super::schedule::Visitor;
use super::world::Condition;
use crate::config::Endpoint;
use crate::pool::{AddressState, Admission, Lease, Moment, Pool, Snapshot};

pub struct Client {
    pub visitor: Visitor,
    pub admission: Admission,
    pub tried: Vec<Arc<AddressState>>,
    /// Those that accepted it and hung up.
    pub hung_up: Vec<Arc<AddressState>>,
    pub connection: Option<Connection>,
}

pub struct Connection {
    pub lease: Lease,
    pub placed: Placed,
    /// When and how the connect ends. `None` once it is established.
    pub dialling: Option<(Moment, Condition)>,
    pub moves_at: Moment,
}

/// What the model knows of how a connection was placed.
pub struct Placed {
    /// Its key's owner was too busy.
    pub displaced: bool,
    /// The owner that had failed it, for as long as that one has served since.
    pub passed_over: Option<Arc<str>>,
    /// Its address has gone down since, under `close_when_down`.
    pub ejected: bool,
}

impl Connection {
    pub fn endpoint(&self) -> &Endpoint {
        &self.lease.address().endpoint
    }

    pub fn pool<'a>(&self, snapshot: &'a Snapshot) -> Option<&'a Pool> {
        snapshot
            .pool(self.lease.upstream().pool.id)
            .map(|pool| &**pool)
    }
}

/// In the order in which they came.
#[derive(Default)]
pub struct Clients(pub Vec<Client>);

impl Clients {
    pub fn connections(&self) -> impl Iterator<Item = (Visitor, &Connection)> {
        self.0
            .iter()
            .filter_map(|c| Some((c.visitor, c.connection.as_ref()?)))
    }
}
