//! One direction of a relay.

use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::buffers::{Buffers, Held, PooledPipe};
use crate::net::stream;
use crate::proxy::first_byte::FirstByteWait;

/// From about this size, two splices cost less than a read and a write.
const BULK_BYTES: usize = 16 * 1024;
/// Small transfers in a row after which a flow is no longer bulk.
const BULK_CREDIT: u8 = 3;
/// A flow that has moved this much lets the worker's other connections run.
const TURN_BYTES: usize = 256 * 1024;
/// Polls that find the sink still full, after which the source is no longer watched for bytes.
const FUTILE_POLLS: u8 = 2;
const SPLICE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FlowState {
    #[default]
    Open,
    /// Its end of stream was passed on.
    Finished,
    /// It ended in a failure of its source or its sink.
    Cut,
}

#[derive(Default)]
pub struct Flow {
    pub state: FlowState,
    /// Nothing more is read while this is set, which is the back-pressure.
    pub held: Option<Box<Held>>,
    bulk_credit: u8,
    /// Counted while the same bytes are held.
    futile_polls: u8,
    /// Nagle's algorithm may still be on for the sink, which has had one write at most.
    sink_delays: bool,
}

/// Why [`Flow::poll`] stopped, other than to wait.
pub enum Stop {
    TurnOver,
    /// The source has no more, and all that it had is written.
    SourceEnded,
    /// What it sent before the error may still be in `held`.
    SourceFailed(Errno),
    SinkFailed(Errno),
}

/// What the source has left after one transfer.
enum Rest {
    Nothing,
    /// Nothing up to the urgent mark, if there is one. This saves the read that would say so.
    NothingUnlessUrgent,
    Unknown,
}

/// What one poll of a flow did.
#[derive(Default)]
pub struct Moved {
    pub read: usize,
    pub wrote_held: bool,
    pub wanted_pipe: bool,
}

impl Flow {
    pub fn new(state: FlowState, held: Vec<u8>) -> Self {
        Self {
            state,
            held: Held::bytes(held),
            bulk_credit: 0,
            futile_polls: 0,
            sink_delays: false,
        }
    }

    /// The first write to an upstream does not need `TCP_NODELAY`, and many never get a second.
    pub fn to_upstream(state: FlowState, held: Vec<u8>) -> Self {
        Self {
            sink_delays: true,
            ..Self::new(state, held)
        }
    }

    /// Each packet from the source wakes the worker, even while there is nowhere to put it.
    pub fn wants_source_muted(&self) -> bool {
        self.futile_polls >= FUTILE_POLLS
    }

    /// `keeper` is shown each byte that is read, for as long as it keeps them.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        source: &AsyncFd<Socket>,
        sink: &AsyncFd<Socket>,
        buffers: &mut Buffers,
        moved: &mut Moved,
        mut keeper: Option<&mut FirstByteWait>,
    ) -> Poll<Stop> {
        loop {
            if let Err(error) = ready!(self.poll_flush(cx, sink, buffers, moved)) {
                return Poll::Ready(Stop::SinkFailed(error));
            }
            if moved.read >= TURN_BYTES {
                return Poll::Ready(Stop::TurnOver);
            }
            let Ok(mut readable) = ready!(source.poll_read_ready(cx)) else {
                return Poll::Ready(Stop::SourceFailed(Errno::CANCELED));
            };
            let (from, to) = (source.get_ref(), sink.get_ref());
            moved.wanted_pipe |= self.bulk_credit > 0;
            let closing = readable.ready().is_read_closed();
            let urgent = !closing && stream::may_hold_urgent(source);
            keeper = keeper.filter(|keeper| keeper.is_keeping());
            let pipe = (self.bulk_credit > 0 && !urgent && keeper.is_none())
                .then(|| buffers.pipes.take())
                .flatten();
            let rest = match pipe {
                Some(pipe) => self.splice(from, to, pipe, buffers, moved),
                None => self.copy(from, to, closing, buffers, moved, keeper.as_deref_mut()),
            };
            match rest {
                Ok(Rest::Nothing) => readable.clear_ready(),
                Ok(Rest::NothingUnlessUrgent) if !urgent => readable.clear_ready(),
                Ok(_) => {}
                Err(stop) => return Poll::Ready(stop),
            }
        }
    }

    fn poll_flush(
        &mut self,
        cx: &mut Context<'_>,
        sink: &AsyncFd<Socket>,
        buffers: &mut Buffers,
        moved: &mut Moved,
    ) -> Poll<Result<(), Errno>> {
        while let Some(held) = &mut self.held {
            match held.write_to(sink.get_ref()) {
                Ok(false) => moved.wrote_held = true,
                Ok(true) => {
                    moved.wrote_held = true;
                    self.futile_polls = 0;
                    if let Some(Held::Piped { pipe, .. }) = self.held.take().map(|held| *held) {
                        moved.wanted_pipe = true;
                        buffers.pipes.put_back(pipe);
                    }
                }
                // Only a write that would block has the kernel report when there is room again,
                // so each wait starts with one. Room, like failure, wakes the task.
                Err(Errno::AGAIN) => {
                    if moved.read == 0 && !moved.wrote_held {
                        self.futile_polls = self.futile_polls.saturating_add(1);
                    }
                    ready!(stream::poll_abandoned(sink, cx));
                }
                // A splice that is cut short by a reset swallows the error that would say so.
                Err(Errno::PIPE)
                    if matches!(**held, Held::Piped { .. })
                        && (moved.wrote_held || moved.read > 0) =>
                {
                    return Poll::Ready(Err(Errno::CONNRESET));
                }
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// One read and one write.
    fn copy(
        &mut self,
        from: &Socket,
        to: &Socket,
        closing: bool,
        buffers: &mut Buffers,
        moved: &mut Moved,
        keeper: Option<&mut FirstByteWait>,
    ) -> Result<Rest, Stop> {
        let buffer = &mut buffers.buffer[..];
        let mut count = match stream::receive(from, buffer) {
            Ok(0) => return Err(Stop::SourceEnded),
            Ok(count) => count,
            Err(Errno::AGAIN) => return Ok(Rest::Nothing),
            Err(error) => return Err(Stop::SourceFailed(error)),
        };
        let short = count < buffer.len();
        let mut end = None;
        if short && closing {
            match stream::receive(from, &mut buffer[count..]) {
                Ok(0) => end = Some(Stop::SourceEnded),
                Ok(more) => count += more,
                Err(Errno::AGAIN) => {}
                Err(error) => end = Some(Stop::SourceFailed(error)),
            }
        }
        self.note(count, to, moved);
        let sent = match end {
            Some(Stop::SourceEnded) => stream::send_last(to, &buffer[..count]),
            _ => stream::send(to, &buffer[..count]),
        };
        if let Some(keeper) = keeper {
            keeper.keep(&buffer[..count], matches!(sent, Ok(_) | Err(Errno::AGAIN)));
        }
        let sent = match sent {
            Ok(sent) => sent,
            Err(Errno::AGAIN) => 0,
            Err(error) => return Err(Stop::SinkFailed(error)),
        };
        self.held = Held::bytes(buffer[sent..count].to_vec());
        match end {
            // The end will be read again once the rest is written.
            Some(Stop::SourceEnded) if self.held.is_some() => Ok(Rest::Unknown),
            Some(stop) => Err(stop),
            None if short => Ok(Rest::NothingUnlessUrgent),
            None => Ok(Rest::Unknown),
        }
    }

    /// One splice in and one out.
    fn splice(
        &mut self,
        from: &Socket,
        to: &Socket,
        pipe: PooledPipe,
        buffers: &mut Buffers,
        moved: &mut Moved,
    ) -> Result<Rest, Stop> {
        let count = match pipe.pipe.fill(from, SPLICE_BYTES) {
            Ok(count @ 1..) => count,
            nothing => {
                buffers.pipes.put_back(pipe);
                return match nothing {
                    Err(Errno::AGAIN) => Ok(Rest::Nothing),
                    // Urgent data also makes a splice return 0, so a read decides on the end.
                    Ok(_) | Err(Errno::INVAL | Errno::NOSYS | Errno::PERM) => {
                        self.bulk_credit = 0;
                        Ok(Rest::Unknown)
                    }
                    Err(error) => Err(Stop::SourceFailed(error)),
                };
            }
        };
        self.note(count, to, moved);
        // A pipe can run out of slots at any count of bytes, so a short splice proves nothing.
        // Asking costs half as much as a splice that finds nothing.
        let waiting = rustix::io::ioctl_fionread(from);
        let left = match pipe
            .pipe
            .pour(to, count, waiting.is_ok_and(|bytes| bytes > 0))
        {
            Ok(sent) => count - sent,
            Err(Errno::AGAIN) => count,
            Err(error) => return Err(Stop::SinkFailed(error)),
        };
        match left {
            0 => buffers.pipes.put_back(pipe),
            _ => self.held = Some(Box::new(Held::Piped { pipe, left })),
        }
        match waiting {
            Ok(0) => Ok(Rest::NothingUnlessUrgent),
            _ => Ok(Rest::Unknown),
        }
    }

    /// Called between a read and its write.
    fn note(&mut self, count: usize, sink: &Socket, moved: &mut Moved) {
        if std::mem::take(&mut self.sink_delays) {
            let _ = sink.set_tcp_nodelay(true);
        }
        moved.read += count;
        self.bulk_credit = match count {
            BULK_BYTES.. => BULK_CREDIT,
            _ => self.bulk_credit.saturating_sub(1),
        };
    }
}
