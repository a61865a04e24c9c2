//! Moving bytes between two sockets, and passing on how each side ended.
//!
//! An end of stream is passed on as one, and a failure as a reset, in both cases after the bytes
//! that came before it. Arrays here are indexed by side: the client, then the upstream.

mod flow;
mod held;

use std::io;
use std::net::Shutdown;
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use socket2::Socket;
use tokio::io::unix::AsyncFd;

pub use flow::Stage;

use self::flow::{Flow, Moved, Stop};
use self::held::Pipes;
use super::caller::Unserved;
use crate::net::{raw, stream};
use crate::pool::Close;

const BUFFER_BYTES: usize = 64 * 1024;
const RESET_BY: [Close; 2] = [Close::ClientReset, Close::UpstreamReset];

/// What a worker lends to whichever connection is running.
pub struct Scratch {
    pub buffer: Box<[u8]>,
    pub pipes: Pipes,
}

impl Scratch {
    pub fn new(most_pipes: usize) -> Self {
        Self {
            buffer: vec![0; BUFFER_BYTES].into(),
            pipes: Pipes::new(most_pipes),
        }
    }
}

/// How a socket failed. The kernel says so once, and reads then look like an end of stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// Its peer had ended its stream first, so what it sent is whole.
    AfterEnd,
    Abrupt,
}

pub struct Relay {
    sockets: [AsyncFd<Socket>; 2],
    /// By the side that they read from.
    flows: [Flow; 2],
    faults: [Option<Fault>; 2],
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
}

impl Relay {
    pub fn new(client: AsyncFd<Socket>, upstream: AsyncFd<Socket>, for_upstream: Vec<u8>) -> Self {
        Self {
            sockets: [client, upstream],
            flows: [
                Flow::to_upstream(Stage::Open, for_upstream),
                Flow::default(),
            ],
            faults: [None; 2],
            muted: [false; 2],
        }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, scratch: &mut Scratch) -> (Step, Work) {
        let mut work = Work::default();
        let step = loop {
            let faults = self.faults;
            let turn_over = [0, 1].map(|side| self.poll_flow(cx, side, scratch, &mut work));
            if self.flows.iter().all(|flow| flow.stage == Stage::Finished) {
                break Step::Over(Close::Finished);
            }
            self.poll_fault(cx, 0);
            self.poll_fault(cx, 1);
            if self.faults != faults {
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
        scratch: &mut Scratch,
        work: &mut Work,
    ) -> bool {
        let other = 1 - side;
        if self.flows[side].stage != Stage::Open {
            return false;
        }
        let mut moved = Moved::default();
        let (source, sink) = (&self.sockets[side], &self.sockets[other]);
        let stop = self.flows[side].poll(cx, source, sink, scratch, &mut moved);
        work.read[side] += moved.read;
        work.progressed |= moved.read > 0 || moved.wrote_held;
        work.spliced |= moved.wanted_pipe;
        match stop {
            Poll::Pending => return false,
            Poll::Ready(Stop::TurnOver) => return true,
            Poll::Ready(Stop::SinkFailed(error)) => self.fail(other, error),
            Poll::Ready(Stop::SourceFailed(error)) if self.faults[side].is_none() => {
                self.fail(side, error)
            }
            Poll::Ready(Stop::SourceFailed(_)) => self.flows[side].stage = Stage::Cut,
            Poll::Ready(Stop::SourceEnded) if self.faults[side] == Some(Fault::Abrupt) => {
                self.flows[side].stage = Stage::Cut;
                // Sends the bytes that were waiting to share a packet with the end.
                let _ = sink.get_ref().set_tcp_nodelay(true);
            }
            Poll::Ready(Stop::SourceEnded) => {
                self.flows[side].stage = Stage::Finished;
                // Where this was the last direction, closing says the same.
                if self.flows[other].stage != Stage::Finished {
                    let _ = sink.get_ref().shutdown(Shutdown::Write);
                }
            }
        }
        work.changed = true;
        false
    }

    /// Notices a failure of a socket that is neither being read nor written.
    fn poll_fault(&mut self, cx: &mut Context<'_>, side: usize) {
        let (from, to) = (&self.flows[side], &self.flows[1 - side]);
        let reading = from.stage == Stage::Open && from.held.is_none();
        if reading || to.held.is_some() || self.faults[side].is_some() {
            return;
        }
        let socket = &self.sockets[side];
        if stream::poll_abandoned(socket, cx).is_ready()
            && let Ok(Some(error)) = socket.get_ref().take_error()
        {
            self.fail(
                side,
                Errno::from_io_error(&error).unwrap_or(Errno::CONNRESET),
            );
        }
    }

    /// Nothing more can go to `side`, but what came from it is still delivered.
    fn fail(&mut self, side: usize, error: Errno) {
        let whole = error == Errno::PIPE || self.flows[side].stage == Stage::Finished;
        self.faults[side].get_or_insert(if whole {
            Fault::AfterEnd
        } else {
            Fault::Abrupt
        });
        let toward = &mut self.flows[1 - side];
        if toward.stage == Stage::Open {
            *toward = Flow::new(Stage::Cut, Vec::new());
        }
    }

    fn settle(&self) -> Step {
        let Some(failed) = self.faults.iter().position(Option::is_some) else {
            return Step::Waiting;
        };
        let survivor = 1 - failed;
        if self.flows[failed].stage == Stage::Open {
            Step::Waiting
        } else if self.faults[survivor].is_none()
            && raw::unacknowledged(self.sockets[survivor].get_ref()) > 0
        {
            Step::Flushing
        } else {
            Step::Over(RESET_BY[failed])
        }
    }

    /// If a side has failed: the reason to close with, and whether what it sent is whole.
    pub fn failure(&self) -> Option<(Close, bool)> {
        let failed = self.faults.iter().position(Option::is_some)?;
        Some((
            RESET_BY[failed],
            self.faults[failed] == Some(Fault::AfterEnd),
        ))
    }

    /// Bytes that the kernel still has to deliver to either peer.
    pub fn undelivered(&self) -> usize {
        self.sockets
            .iter()
            .map(|socket| raw::unacknowledged(socket.get_ref()))
            .sum()
    }

    pub fn is_half_closed(&self) -> bool {
        self.flows.iter().any(|flow| flow.stage != Stage::Open)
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

    pub fn halt(self) -> Halted {
        let side = |socket: AsyncFd<Socket>, flow: Flow, fault| {
            let held = flow.held.map_or(Ok(Vec::new()), |held| held.into_bytes());
            let (stage, fault) = match held {
                Ok(_) => (flow.stage, fault),
                Err(_) => (Stage::Cut, Some(Fault::Abrupt)),
            };
            HaltedSide {
                socket: socket.into_inner(),
                stage,
                fault,
                held: held.unwrap_or_default(),
            }
        };
        let ([client, upstream], [from_client, from_upstream]) = (self.sockets, self.flows);
        Halted([
            side(client, from_client, self.faults[0]),
            side(upstream, from_upstream, self.faults[1]),
        ])
    }
}

/// A relay at rest, which any worker of any process can carry on.
pub struct Halted(pub [HaltedSide; 2]);

pub struct HaltedSide {
    pub socket: Socket,
    /// Of the flow from this socket.
    pub stage: Stage,
    pub fault: Option<Fault>,
    /// Read from this socket, and owed to the other.
    pub held: Vec<u8>,
}

impl Halted {
    pub fn resume(self) -> io::Result<Relay> {
        let [client, upstream] = self.0;
        Ok(Relay {
            faults: [client.fault, upstream.fault],
            flows: [
                Flow::to_upstream(client.stage, client.held),
                Flow::new(upstream.stage, upstream.held),
            ],
            muted: [false; 2],
            sockets: both([client.socket, upstream.socket].map(raw::watch))?,
        })
    }
}

/// If only one could be watched, it is reset like the other.
fn both(sockets: [io::Result<AsyncFd<Socket>>; 2]) -> io::Result<[AsyncFd<Socket>; 2]> {
    let [client, upstream] = sockets.map(|socket| socket.map(Unserved::new));
    Ok([client?, upstream?].map(Unserved::into_inner))
}
