//! A relay at rest, which any worker of any process can carry on.

use socket2::Socket;

use super::duplex::Relay;
use super::end::{End, SocketFailure};
use super::flow::{Flow, FlowState};
use crate::net::poller::Poller;
use crate::net::watched::Watched;

/// The client's side, then the upstream's.
pub struct DetachedRelay(pub [DetachedSide; 2]);

pub struct DetachedSide {
    pub socket: Socket,
    /// Of the flow from this socket.
    pub state: FlowState,
    pub failure: Option<SocketFailure>,
    /// Read from this socket, and owed to the other.
    pub held: Vec<u8>,
}

impl Relay {
    pub fn detach(self, poller: &Poller) -> DetachedRelay {
        let side = |end: End, flow: Flow| {
            let held = flow.held.map_or(Ok(Vec::new()), |held| held.into_bytes());
            let (state, failure) = match held {
                Ok(_) => (flow.state, end.failure),
                Err(_) => (FlowState::Cut, Some(SocketFailure::Abrupt)),
            };
            DetachedSide {
                socket: end.into_socket(poller),
                state,
                failure,
                held: held.unwrap_or_default(),
            }
        };
        let ([client, upstream], [from_client, from_upstream]) = (self.ends, self.flows);
        DetachedRelay([side(client, from_client), side(upstream, from_upstream)])
    }
}

impl DetachedRelay {
    pub fn resume(self) -> Relay {
        let end = |socket, failure| {
            let mut end = End::new(Watched::new(socket), false);
            end.failure = failure;
            end
        };
        let [client, upstream] = self.0;
        Relay {
            flows: [
                Flow::to_upstream(client.state, client.held),
                Flow::new(upstream.state, upstream.held),
            ],
            ends: [
                end(client.socket, client.failure),
                end(upstream.socket, upstream.failure),
            ],
        }
    }
}
