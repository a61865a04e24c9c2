//! Both directions of a connection.
//!
//! An end of stream is passed on as one, and a failure as a reset, in both cases after the bytes
//! that came before it. Arrays here are indexed by side: the client, then the upstream.

use std::io;
use std::time::Duration;

use rustix::io::Errno;
use socket2::Socket;

use super::buffers::Buffers;
use super::end::{End, Interest, SocketFailure};
use super::flow::{Flow, FlowState, Moved, Stop, Transfer};
use crate::net::poller::{Events, Poller, Token};
use crate::net::{raw, stream};
use crate::pool::Close;
use crate::proxy::first_byte::FirstByteWait;

const CLIENT: usize = 0;
pub const UPSTREAM: usize = 1;
const RESET_BY: [Close; 2] = [Close::ClientReset, Close::UpstreamReset];

pub struct Relay {
    pub(super) ends: [End; 2],
    /// By the side that they read from.
    pub(super) flows: [Flow; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Waiting,
    /// One side failed, and the reset would overtake bytes still on their way to the other.
    Flushing,
    /// The upstream has ended or failed before its first byte, and the client has not been told.
    /// The next turn tells it, if the wait for that byte has been called off.
    EarlyEnd,
    Over(Close),
}

/// What one event led to.
#[derive(Default)]
pub struct Work {
    pub read: [usize; 2],
    pub progressed: bool,
    /// A side ended or failed.
    pub changed: bool,
    early_end: bool,
}

impl Relay {
    pub fn new(client: End, upstream: End, for_upstream: Vec<u8>) -> Self {
        Self {
            ends: [client, upstream],
            flows: [
                Flow::to_upstream(FlowState::Open, for_upstream),
                Flow::default(),
            ],
        }
    }

    /// Has `poller` report what the relay can act on now, and nothing else.
    pub fn watch(&mut self, poller: &Poller, token: impl Fn(usize) -> Token) -> io::Result<()> {
        for side in [CLIENT, UPSTREAM] {
            let (from, to) = (&self.flows[side], &self.flows[1 - side]);
            let interest = Interest::new(from.is_reading(), to.held.is_some());
            let is_over = from.state != FlowState::Open;
            self.ends[side].watch(poller, token(side), interest, is_over)?;
        }
        Ok(())
    }

    /// Acts on what has happened to the socket of `side`. Call [`Self::watch`] afterwards.
    pub fn advance(
        &mut self,
        side: usize,
        events: Events,
        buffers: &mut Buffers,
        wait: &mut FirstByteWait,
    ) -> (Step, Work) {
        let (mut work, other) = (Work::default(), 1 - side);
        let failed = Events::ERR | Events::HUP;
        if self.flows[other].held.is_some() && events.intersects(Events::OUT | failed) {
            self.advance_flow(other, false, buffers, wait, &mut work);
        }
        if !self.flows[side].is_reading() {
            if events.contains(Events::ERR) {
                work.changed |= self.take_failure(side);
            }
        } else if events.intersects(Events::IN | Events::PRI | failed) {
            let takes_all = self.ends[side].short_read_takes_all(events);
            let has_ended = events.intersects(Events::RDHUP | Events::HUP);
            let is_last = takes_all && has_ended && side == UPSTREAM;
            self.advance_flow(side, is_last, buffers, wait, &mut work);
            self.ends[side].lags |= !takes_all || has_ended || self.flows[side].is_bulk();
        }
        work.progressed |= work.changed;
        match work.early_end {
            true => (Step::EarlyEnd, work),
            false => (self.step(), work),
        }
    }

    fn advance_flow(
        &mut self,
        side: usize,
        is_last: bool,
        buffers: &mut Buffers,
        wait: &mut FirstByteWait,
        work: &mut Work,
    ) {
        let (other, is_waiting) = (1 - side, wait.is_waiting());
        let (source, sink) = (&self.ends[side], &self.ends[other].socket);
        let mut transfer = Transfer {
            source: &source.socket,
            sink,
            buffers,
            keeper: Some(wait).filter(|wait| side == CLIENT && wait.is_keeping()),
            is_last,
            moved: Moved::default(),
        };
        let outcome = self.flows[side].advance(&mut transfer);
        let moved = transfer.moved;
        work.read[side] += moved.read;
        work.progressed |= moved.read > 0 || moved.wrote_held;
        let Err(stop) = outcome else {
            return;
        };
        match stop {
            Stop::SinkFailed(error) => self.fail(other, error),
            Stop::SourceFailed(error) if source.failure.is_none() => self.fail(side, error),
            // Every failure of a socket is followed by this, once what it sent has been read.
            _ if side == UPSTREAM && moved.read == 0 && is_waiting => return work.early_end = true,
            Stop::SourceFailed(_) => self.flows[side].state = FlowState::Cut,
            Stop::SourceEnded if source.failure == Some(SocketFailure::Abrupt) => {
                self.flows[side].state = FlowState::Cut;
                // Sends the bytes that were waiting to share a packet with the end.
                let _ = sink.set_tcp_nodelay(true);
            }
            Stop::SourceEnded => {
                self.flows[side].state = FlowState::Finished;
                // Where this was the last direction, closing says the same.
                if self.flows[other].state != FlowState::Finished {
                    stream::finish(sink);
                }
            }
        }
        work.changed = true;
    }

    /// Asks the kernel for an error that no read or write has met. Returns whether there was one.
    fn take_failure(&mut self, side: usize) -> bool {
        let end = &self.ends[side];
        let error = match end.failure {
            Some(_) => None,
            None => stream::take_error(&end.socket),
        };
        error.map(|error| self.fail(side, error)).is_some()
    }

    /// Nothing more can go to `side`, but what came from it is still delivered.
    fn fail(&mut self, side: usize, error: Errno) {
        let failure = match self.flows[side].state {
            FlowState::Finished => SocketFailure::AfterEnd,
            _ => SocketFailure::of(error),
        };
        self.ends[side].failure.get_or_insert(failure);
        let toward = &mut self.flows[1 - side];
        if toward.state == FlowState::Open {
            *toward = Flow::new(FlowState::Cut, Vec::new());
        }
    }

    fn step(&self) -> Step {
        if (self.flows.iter()).all(|flow| flow.state == FlowState::Finished) {
            return Step::Over(Close::Finished);
        }
        let Some(failed) = self.failed_side() else {
            return Step::Waiting;
        };
        let survivor = &self.ends[1 - failed];
        if self.flows[failed].state == FlowState::Open {
            Step::Waiting
        } else if survivor.failure.is_none() && raw::unacknowledged(&survivor.socket) > 0 {
            Step::Flushing
        } else {
            Step::Over(RESET_BY[failed])
        }
    }

    fn failed_side(&self) -> Option<usize> {
        self.ends.iter().position(|end| end.failure.is_some())
    }

    /// If a side has failed: the reason to close with, and whether what it sent is whole.
    pub fn failure(&self) -> Option<(Close, bool)> {
        let failed = self.failed_side()?;
        let is_whole = self.ends[failed].failure == Some(SocketFailure::AfterEnd);
        Some((RESET_BY[failed], is_whole))
    }

    /// Bytes that the kernel still has to deliver to either peer.
    pub fn undelivered(&self) -> usize {
        self.sockets().into_iter().map(raw::unacknowledged).sum()
    }

    pub fn client_has_ended(&self) -> bool {
        self.flows[CLIENT].state == FlowState::Finished
    }

    pub fn client_has_failed(&self) -> bool {
        self.ends[CLIENT].failure.is_some()
    }

    /// Also asks the kernel, since a reset can follow an end of stream without a read showing it.
    pub fn upstream_failure(&mut self) -> Option<SocketFailure> {
        self.take_failure(UPSTREAM);
        self.ends[UPSTREAM].failure
    }

    /// For a relay that is put together again after its upstream's error has been read.
    pub fn with_upstream_failure(mut self, failure: Option<SocketFailure>) -> Self {
        if failure.is_some() {
            self.ends[UPSTREAM].failure = failure;
            self.flows[CLIENT] = Flow::new(FlowState::Cut, Vec::new());
        }
        self
    }

    pub fn sockets(&self) -> [&Socket; 2] {
        self.ends.each_ref().map(|end| &end.socket)
    }

    pub fn is_half_closed(&self) -> bool {
        self.flows.iter().any(|flow| flow.state != FlowState::Open)
    }

    pub fn keep_alive(&self, quiet: Duration) {
        for socket in self.sockets() {
            stream::keep_alive(socket, quiet);
        }
    }

    pub fn reset_on_close(&self) {
        self.sockets().into_iter().for_each(stream::reset_on_close);
    }
}
