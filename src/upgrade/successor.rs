//! The new process, as the old one sees it.

use std::cell::Cell;
use std::io;
use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use super::channel::{Channel, out_of_turn};
use super::connections;
use super::format::Message;
use super::spawned::Spawned;
use super::totals::{self, Totals};
use crate::control::State;
use crate::logging::{Event, history};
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
    /// How far into the history it has been told.
    events_sent: Cell<u64>,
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
            events_sent: Cell::new(0),
        }
    }

    /// The events that it has not been sent yet, which the caller sends.
    pub(super) fn new_events(&self) -> Vec<Arc<Event>> {
        let (events, cursor) = history().after(self.events_sent.get());
        self.events_sent.set(cursor);
        events
    }

    fn commit(&self, totals: Totals, state: Option<State>) -> io::Result<()> {
        let events = self.new_events();
        self.channel.say(&Message::Commit {
            totals,
            state,
            events,
        })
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
            return self.commit(Totals::new(), None);
        }
        connections::send(&self.channel, connections, &shared.snapshot.load())?;
        self.channel.say(&Message::Sync)?;
        let Message::Received = self.hear()? else {
            return Err(out_of_turn());
        };
        self.commit(totals::read(shared), Some(state))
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
        let events = self.new_events();
        let done = self.channel.say(&Message::Done { totals, events });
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
