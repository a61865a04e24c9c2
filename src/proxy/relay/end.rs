//! One of a relay's two sockets, and what the worker's epoll set reports about it.

use std::io;

use rustix::io::Errno;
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

impl SocketFailure {
    /// The kernel reports a reset that follows an end of stream as a broken pipe.
    pub fn of(error: Errno) -> Self {
        match error {
            Errno::PIPE => Self::AfterEnd,
            _ => Self::Abrupt,
        }
    }
}

pub struct End {
    pub socket: Socket,
    pub failure: Option<SocketFailure>,
    /// Known to be a TCP socket.
    is_tcp: bool,
    /// A read may have left something behind, which no further arrival need announce.
    pub lags: bool,
    watch: Watch,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Watch {
    None,
    /// Left over from set-up.
    ForTask,
    /// For bytes as they arrive. That is cheapest, and enough while each read takes them all.
    Arrivals,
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
        let bytes = Events::IN | Events::RDHUP;
        match self {
            Self::Failure => Events::ET,
            Self::Bytes => bytes,
            Self::Room => Events::OUT,
            Self::BytesAndRoom => bytes | Events::OUT,
        }
    }
}

impl End {
    pub fn new(socket: Watched, is_tcp: bool) -> Self {
        let (socket, is_watched) = socket.into_parts();
        Self {
            socket,
            failure: None,
            is_tcp,
            lags: false,
            watch: match is_watched {
                true => Watch::ForTask,
                false => Watch::None,
            },
        }
    }

    /// Whether a short read, after these events, takes all that has arrived. A read stops short at
    /// urgent data, and on a Unix socket at passed descriptors. A reset also looks like an end.
    pub fn short_read_takes_all(&self, events: Events) -> bool {
        self.is_tcp
            && self.watch == Watch::Arrivals
            && !events.intersects(Events::PRI | Events::ERR)
    }

    /// `is_over` says that it will never be read again.
    pub fn watch(
        &mut self,
        poller: &Poller,
        token: Token,
        interest: Interest,
        is_over: bool,
    ) -> io::Result<()> {
        let (wanted, events) = match (self.watch, interest) {
            // An end arrives only once, so it need not be silenced.
            (Watch::Arrivals, Interest::Failure) if is_over => return Ok(()),
            (Watch::None | Watch::ForTask | Watch::Arrivals, Interest::Bytes) if !self.lags => {
                // Urgent data can be announced long before it can be read, so never as a level.
                (
                    Watch::Arrivals,
                    interest.events() | Events::PRI | Events::ET,
                )
            }
            _ => (Watch::For(interest), interest.events()),
        };
        match std::mem::replace(&mut self.watch, wanted) {
            same if same == wanted => Ok(()),
            Watch::None => poller.add(&self.socket, token, events),
            _ => poller.modify(&self.socket, token, events),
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
