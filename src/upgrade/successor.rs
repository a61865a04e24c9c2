//! The new process, as the old one sees it.

use std::io;
use std::net::Shutdown;
use std::time::Duration;

use super::channel::{Channel, out_of_turn};
use super::connections;
use super::format::Message;
use super::spawned::Spawned;
use super::totals::{self, Totals};
use crate::control::State;
use crate::net::outbound::describe;
use crate::proxy::{DetachedConnection, Shared};

/// Connections stand still while this runs, so it is short.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(2);

/// The new process. It is killed if dropped before [`Self::release`].
pub struct Successor {
    pub(super) channel: Channel,
    pub pid: u32,
    pub version: String,
    pub takes_connections: bool,
    process: Spawned,
    released: bool,
}

impl Successor {
    pub(super) fn new(channel: Channel, process: Spawned) -> Self {
        Self {
            channel,
            pid: process.pid(),
            version: String::new(),
            takes_connections: false,
            process,
            released: false,
        }
    }

    /// Sends the connections, and commits once it holds them all.
    pub fn transfer(
        &self,
        connections: &[DetachedConnection],
        state: State,
        shared: &Shared,
    ) -> io::Result<()> {
        self.channel.set_timeout(Some(TRANSFER_TIMEOUT))?;
        if !self.takes_connections {
            let (totals, state) = (Totals::new(), None);
            return self.channel.say(&Message::Commit { totals, state });
        }
        connections::send(&self.channel, connections, &shared.snapshot.load())?;
        self.channel.say(&Message::Sync)?;
        let Message::Received = self.hear()? else {
            return Err(out_of_turn());
        };
        let (totals, state) = (totals::read(shared), Some(state));
        self.channel.say(&Message::Commit { totals, state })
    }

    /// Sends connections that were not ready at the commit.
    pub fn send_stragglers(
        &self,
        connections: &[DetachedConnection],
        shared: &Shared,
    ) -> io::Result<()> {
        connections::send(&self.channel, connections, &shared.snapshot.load()).inspect_err(|_| {
            // Nothing may follow half a frame.
            let _ = self.channel.0.shutdown(Shutdown::Write);
        })
    }

    /// Sends the last totals. It closes the channel once it has counted them, and is then free
    /// for the next upgrade.
    pub fn finish(&mut self, totals: Totals) -> Result<(), String> {
        let done = self.channel.say(&Message::Done { totals });
        match done.and_then(|()| self.hear()) {
            Err(end) if end.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            _ => Err(match self.process.wait_briefly() {
                Some(ended) => ended.describe("after"),
                None => "the new process took over, but has not answered since".into(),
            }),
        }
    }

    /// The next message. One that declines is an error with its reason.
    pub(super) fn hear(&self) -> io::Result<Message> {
        match self.channel.receive()?.message {
            Message::Declined { reason } => Err(io::Error::other(reason)),
            message => Ok(message),
        }
    }

    /// Ends the process, and says what became of it.
    pub fn explain(mut self, error: &io::Error) -> String {
        use io::ErrorKind::{
            BrokenPipe, ConnectionReset, Other, TimedOut, UnexpectedEof, WouldBlock,
        };
        match error.kind() {
            WouldBlock | TimedOut => "the new process did not answer in time".into(),
            Other => format!("the new process declined: {error}"),
            UnexpectedEof | BrokenPipe | ConnectionReset => {
                match (self.process.kill(), self.hear()) {
                    (_, Err(last_words)) if last_words.kind() == Other => self.explain(&last_words),
                    (ended, _) => ended.describe("before"),
                }
            }
            _ => format!("the handover failed: {}", describe(error)),
        }
    }

    pub fn release(&mut self) {
        self.released = true;
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        if !self.released {
            self.process.kill();
        }
    }
}
