//! Both directions of a connection.
//!
//! An end of stream is passed on as one, and a failure as a reset, in both cases after the bytes
//! that came before it. Arrays here are indexed by side: the client, then the upstream.

use std::io;
use std::net::Shutdown;
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::buffers::Buffers;
use super::flow::{Flow, FlowState, Moved, Stop};
use crate::net::stream::ResetOnDrop;
use crate::net::{raw, stream};
use crate::pool::Close;
use crate::proxy::first_byte::FirstByteWait;

const CLIENT: usize = 0;
const UPSTREAM: usize = 1;
const RESET_BY: [Close; 2] = [Close::ClientReset, Close::UpstreamReset];

/// How a socket failed. The kernel says so once, and reads then look like an end of stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SocketFailure {
    /// Its peer had ended its stream first, so what it sent is whole.
    AfterEnd,
    Abrupt,
}

pub struct Relay {
    sockets: [AsyncFd<Socket>; 2],
    /// By the side that they read from.
    flows: [Flow; 2],
    failures: [Option<SocketFailure>; 2],
    /// Watched for room and for failure, but not for bytes.
    muted: [bool; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Waiting,
    /// There is more to move, after others have had a turn.
    Yield,
    /// It needs [`Relay::rewatch`], and then another poll.
    Rewatch,
    /// One side failed, and the reset would overtake bytes still on their way to the other.
    Flushing,
    /// The upstream has ended or failed before its first byte, and the client has not been told.
    /// The next poll tells it, if the wait for that byte has been called off.
    EarlyEnd,
    Over(Close),
}

/// What one poll did.
#[derive(Default)]
pub struct Work {
    pub read: [usize; 2],
    pub progressed: bool,
    /// A side ended or failed.
    pub changed: bool,
    pub spliced: bool,
    early_end: bool,
}

impl Relay {
    pub fn new(client: AsyncFd<Socket>, upstream: AsyncFd<Socket>, for_upstream: Vec<u8>) -> Self {
        Self {
            sockets: [client, upstream],
            flows: [
                Flow::to_upstream(FlowState::Open, for_upstream),
                Flow::default(),
            ],
            failures: [None; 2],
            muted: [false; 2],
        }
    }

    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        buffers: &mut Buffers,
        wait: &mut FirstByteWait,
    ) -> (Step, Work) {
        let mut work = Work::default();
        let step = loop {
            let failures = self.failures;
            let turn_over = [0, 1].map(|side| self.poll_flow(cx, side, buffers, wait, &mut work));
            if work.early_end {
                break Step::EarlyEnd;
            }
            if self
                .flows
                .iter()
                .all(|flow| flow.state == FlowState::Finished)
            {
                break Step::Over(Close::Finished);
            }
            self.poll_failure(cx, 0);
            self.poll_failure(cx, 1);
            if self.failures != failures {
                work.changed = true;
            } else if self.muted != self.wants_muted() {
                break Step::Rewatch;
            } else if turn_over.contains(&true) {
                break Step::Yield;
            } else {
                break self.settle();
            }
        };
        work.progressed |= work.changed;
        (step, work)
    }

    fn wants_muted(&self) -> [bool; 2] {
        self.flows.each_ref().map(Flow::wants_source_muted)
    }

    /// Mutes or unmutes its sockets. A new watch reports all that is ready, so no event is lost.
    pub fn rewatch(self) -> io::Result<Self> {
        let (muted, [client, upstream]) = (self.wants_muted(), self.sockets);
        let rewatch = |side: usize, socket: AsyncFd<Socket>| match (self.muted[side], muted[side]) {
            (false, true) => raw::watch_muted(socket.into_inner()),
            (true, false) => raw::watch(socket.into_inner()),
            _ => Ok(socket),
        };
        Ok(Self {
            sockets: both([rewatch(0, client), rewatch(1, upstream)])?,
            muted,
            ..self
        })
    }

    /// Returns whether the flow stopped only because its turn was over.
    fn poll_flow(
        &mut self,
        cx: &mut Context<'_>,
        side: usize,
        buffers: &mut Buffers,
        wait: &mut FirstByteWait,
        work: &mut Work,
    ) -> bool {
        let other = 1 - side;
        if self.flows[side].state != FlowState::Open {
            return false;
        }
        let mut moved = Moved::default();
        let (source, sink) = (&self.sockets[side], &self.sockets[other]);
        let keeper = (side == CLIENT).then_some(&mut *wait);
        let stop = self.flows[side].poll(cx, source, sink, buffers, &mut moved, keeper);
        work.read[side] += moved.read;
        work.progressed |= moved.read > 0 || moved.wrote_held;
        work.spliced |= moved.wanted_pipe;
        match stop {
            Poll::Pending => return false,
            Poll::Ready(Stop::TurnOver) => return true,
            Poll::Ready(Stop::SinkFailed(error)) => self.fail(other, error),
            Poll::Ready(Stop::SourceFailed(error)) if self.failures[side].is_none() => {
                self.fail(side, error)
            }
            Poll::Ready(Stop::SourceFailed(_)) => self.flows[side].state = FlowState::Cut,
            // Every failure of a socket is followed by this, once what it sent has been read.
            Poll::Ready(Stop::SourceEnded)
                if side == UPSTREAM && work.read[side] == 0 && wait.is_waiting() =>
            {
                work.early_end = true;
                return false;
            }
            Poll::Ready(Stop::SourceEnded)
                if self.failures[side] == Some(SocketFailure::Abrupt) =>
            {
                self.flows[side].state = FlowState::Cut;
                // Sends the bytes that were waiting to share a packet with the end.
                let _ = sink.get_ref().set_tcp_nodelay(true);
            }
            Poll::Ready(Stop::SourceEnded) => {
                self.flows[side].state = FlowState::Finished;
                // Where this was the last direction, closing says the same.
                if self.flows[other].state != FlowState::Finished {
                    let _ = sink.get_ref().shutdown(Shutdown::Write);
                }
            }
        }
        work.changed = true;
        false
    }

    /// Notices a failure of a socket that is neither being read nor written.
    fn poll_failure(&mut self, cx: &mut Context<'_>, side: usize) {
        let (from, to) = (&self.flows[side], &self.flows[1 - side]);
        let reading = from.state == FlowState::Open && from.held.is_none();
        if reading || to.held.is_some() || self.failures[side].is_some() {
            return;
        }
        let socket = &self.sockets[side];
        if stream::poll_abandoned(socket, cx).is_ready()
            && let Some(error) = stream::take_error(socket.get_ref())
        {
            self.fail(side, error);
        }
    }

    /// Nothing more can go to `side`, but what came from it is still delivered.
    fn fail(&mut self, side: usize, error: Errno) {
        let whole = error == Errno::PIPE || self.flows[side].state == FlowState::Finished;
        self.failures[side].get_or_insert(if whole {
            SocketFailure::AfterEnd
        } else {
            SocketFailure::Abrupt
        });
        let toward = &mut self.flows[1 - side];
        if toward.state == FlowState::Open {
            *toward = Flow::new(FlowState::Cut, Vec::new());
        }
    }

    fn settle(&self) -> Step {
        let Some(failed) = self.failures.iter().position(Option::is_some) else {
            return Step::Waiting;
        };
        let survivor = 1 - failed;
        if self.flows[failed].state == FlowState::Open {
            Step::Waiting
        } else if self.failures[survivor].is_none()
            && raw::unacknowledged(self.sockets[survivor].get_ref()) > 0
        {
            Step::Flushing
        } else {
            Step::Over(RESET_BY[failed])
        }
    }

    /// If a side has failed: the reason to close with, and whether what it sent is whole.
    pub fn failure(&self) -> Option<(Close, bool)> {
        let failed = self.failures.iter().position(Option::is_some)?;
        Some((
            RESET_BY[failed],
            self.failures[failed] == Some(SocketFailure::AfterEnd),
        ))
    }

    /// Bytes that the kernel still has to deliver to either peer.
    pub fn undelivered(&self) -> usize {
        self.sockets
            .iter()
            .map(|socket| raw::unacknowledged(socket.get_ref()))
            .sum()
    }

    pub fn client_has_ended(&self) -> bool {
        self.flows[CLIENT].state == FlowState::Finished
    }

    pub fn client_has_failed(&self) -> bool {
        self.failures[CLIENT].is_some()
    }

    /// Also asks the kernel, since a reset can follow an end of stream without a read showing it.
    pub fn upstream_failure(&mut self) -> Option<SocketFailure> {
        if self.failures[UPSTREAM].is_none()
            && let Some(error) = stream::take_error(self.sockets[UPSTREAM].get_ref())
        {
            self.fail(UPSTREAM, error);
        }
        self.failures[UPSTREAM]
    }

    /// Takes apart a relay whose upstream has sent nothing. Gives the client's socket, the
    /// upstream's, and the bytes still owed to the upstream.
    pub fn split(mut self) -> io::Result<(AsyncFd<Socket>, AsyncFd<Socket>, Vec<u8>)> {
        let [from_client, _] = std::mem::take(&mut self.flows);
        let unsent = from_client.held.and_then(|held| held.into_bytes().ok());
        let [client, upstream] = self.rewatch()?.sockets;
        Ok((client, upstream, unsent.unwrap_or_default()))
    }

    /// For a relay that is put together again after its upstream's error has been read.
    pub fn with_upstream_failure(mut self, failure: Option<SocketFailure>) -> Self {
        if failure.is_some() {
            self.failures[UPSTREAM] = failure;
            self.flows[CLIENT] = Flow::new(FlowState::Cut, Vec::new());
        }
        self
    }

    pub fn sockets(&self) -> [&Socket; 2] {
        self.sockets.each_ref().map(AsyncFd::get_ref)
    }

    pub fn is_half_closed(&self) -> bool {
        self.flows.iter().any(|flow| flow.state != FlowState::Open)
    }

    pub fn keep_alive(&self, quiet: Duration) {
        for socket in &self.sockets {
            stream::keep_alive(socket.get_ref(), quiet);
        }
    }

    pub fn reset_on_close(&self) {
        for socket in &self.sockets {
            stream::reset_on_close(socket.get_ref());
        }
    }

    pub fn detach(self) -> DetachedRelay {
        let side = |socket: AsyncFd<Socket>, flow: Flow, failure| {
            let held = flow.held.map_or(Ok(Vec::new()), |held| held.into_bytes());
            let (state, failure) = match held {
                Ok(_) => (flow.state, failure),
                Err(_) => (FlowState::Cut, Some(SocketFailure::Abrupt)),
            };
            DetachedSide {
                socket: socket.into_inner(),
                state,
                failure,
                held: held.unwrap_or_default(),
            }
        };
        let ([client, upstream], [from_client, from_upstream]) = (self.sockets, self.flows);
        DetachedRelay([
            side(client, from_client, self.failures[0]),
            side(upstream, from_upstream, self.failures[1]),
        ])
    }
}

/// A relay at rest, which any worker of any process can carry on.
pub struct DetachedRelay(pub [DetachedSide; 2]);

pub struct DetachedSide {
    pub socket: Socket,
    /// Of the flow from this socket.
    pub state: FlowState,
    pub failure: Option<SocketFailure>,
    /// Read from this socket, and owed to the other.
    pub held: Vec<u8>,
}

impl DetachedRelay {
    pub fn resume(self) -> io::Result<Relay> {
        let [client, upstream] = self.0;
        Ok(Relay {
            failures: [client.failure, upstream.failure],
            flows: [
                Flow::to_upstream(client.state, client.held),
                Flow::new(upstream.state, upstream.held),
            ],
            muted: [false; 2],
            sockets: both([client.socket, upstream.socket].map(raw::watch))?,
        })
    }
}

/// If only one could be watched, it is reset like the other.
fn both(sockets: [io::Result<AsyncFd<Socket>>; 2]) -> io::Result<[AsyncFd<Socket>; 2]> {
    let [client, upstream] = sockets.map(|socket| socket.map(ResetOnDrop::new));
    Ok([client?, upstream?].map(ResetOnDrop::into_inner))
}
