//! One of a relay's two sockets, and what the worker's epoll set reports about it.

use std::io;

use serde::{Deserialize, Serialize};
use socket2::Socket;

use crate::net::poller::{Events, Poller, Token};
use crate::net::watched::Watched;

/// How a socket failed. The kernel says so once, and reads then look like an end of stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SocketFailure {
    /// Its peer had ended its stream first, so what it sent is whole.
    AfterEnd,
    Abrupt,
}

pub struct End {
    pub socket: Socket,
    pub failure: Option<SocketFailure>,
    watch: Watch,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Watch {
    None,
    /// Left over from set-up.
    ForTask,
    For(Interest),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interest {
    Failure,
    Bytes,
    Room,
    BytesAndRoom,
}

impl Interest {
    pub fn new(bytes: bool, room: bool) -> Self {
        match (bytes, room) {
            (false, false) => Self::Failure,
            (true, false) => Self::Bytes,
            (false, true) => Self::Room,
            (true, true) => Self::BytesAndRoom,
        }
    }

    /// Bytes and room are reported for as long as they are there, so no call is needed to find out
    /// that they are not. A hang-up cannot be left out, and so must be reported only once.
    fn events(self) -> Events {
        let bytes = Events::IN | Events::RDHUP | Events::PRI;
        match self {
            Self::Failure => Events::ET,
            Self::Bytes => bytes,
            Self::Room => Events::OUT,
            Self::BytesAndRoom => bytes | Events::OUT,
        }
    }
}

impl End {
    pub fn new(socket: Watched, failure: Option<SocketFailure>) -> Self {
        let (socket, is_watched) = socket.into_parts();
        Self {
            socket,
            failure,
            watch: match is_watched {
                true => Watch::ForTask,
                false => Watch::None,
            },
        }
    }

    pub fn watch(&mut self, poller: &Poller, token: Token, interest: Interest) -> io::Result<()> {
        match std::mem::replace(&mut self.watch, Watch::For(interest)) {
            Watch::For(same) if same == interest => Ok(()),
            Watch::None => poller.add(&self.socket, token, interest.events()),
            _ => poller.modify(&self.socket, token, interest.events()),
        }
    }

    /// Takes it out of the epoll set.
    pub fn into_socket(self, poller: &Poller) -> Socket {
        if self.watch != Watch::None {
            poller.remove(&self.socket);
        }
        self.socket
    }
}
