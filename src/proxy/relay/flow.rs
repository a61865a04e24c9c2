//! One direction of a relay.

use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::buffers::{Buffers, Held};
use crate::net::stream;
use crate::proxy::first_byte::FirstByteWait;

/// From about this size, two splices cost less than a read and a write.
const BULK_BYTES: usize = 16 * 1024;
/// Small transfers in a row after which a flow is no longer bulk.
const BULK_CREDIT: u8 = 3;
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
    /// Nagle's algorithm may still be on for the sink, which has had one write at most.
    sink_delays: bool,
}

/// Why a flow cannot go on.
pub enum Stop {
    /// The source has no more, and all that it had is written.
    SourceEnded,
    SourceFailed(Errno),
    SinkFailed(Errno),
}

/// What a flow works with during one event, and what it did.
pub struct Transfer<'a> {
    pub source: &'a Socket,
    pub sink: &'a Socket,
    pub buffers: &'a mut Buffers,
    /// Is shown each byte that is read.
    pub keeper: Option<&'a mut FirstByteWait>,
    /// The source's end has arrived, and nothing before it can cut a read short.
    pub is_last: bool,
    pub moved: Moved,
}

#[derive(Clone, Copy, Default)]
pub struct Moved {
    pub read: usize,
    pub wrote_held: bool,
}

impl Flow {
    pub fn new(state: FlowState, held: Vec<u8>) -> Self {
        Self {
            state,
            held: Held::bytes(held),
            ..Self::default()
        }
    }

    /// The first write to an upstream does not need `TCP_NODELAY`, and many never get a second.
    pub fn to_upstream(state: FlowState, held: Vec<u8>) -> Self {
        Self {
            sink_delays: true,
            ..Self::new(state, held)
        }
    }

    pub fn is_reading(&self) -> bool {
        self.state == FlowState::Open && self.held.is_none()
    }

    /// Whether a recent read was large. Any that filled the buffer was.
    pub fn is_bulk(&self) -> bool {
        self.bulk_credit > 0
    }

    /// Writes what is held, and then passes on one read. The next waits for the next turn, so
    /// that every connection gets its share of the worker.
    pub fn advance(&mut self, transfer: &mut Transfer) -> Result<(), Stop> {
        if self.held.is_some() {
            self.flush(transfer)?;
            if self.held.is_some() {
                return Ok(());
            }
        }
        if self.is_bulk() && transfer.keeper.is_none() && self.splice(transfer)? {
            return Ok(());
        }
        self.copy(transfer)
    }

    fn flush(&mut self, transfer: &mut Transfer) -> Result<(), Stop> {
        let mut wrote = false;
        while let Some(held) = &mut self.held {
            match held.write_to(transfer.sink) {
                Ok(is_empty) => {
                    (wrote, transfer.moved.wrote_held) = (true, true);
                    let emptied = self.held.take_if(|_| is_empty);
                    if let Some(Held::Piped { pipe, .. }) = emptied.map(|held| *held) {
                        transfer.buffers.pipes.put_back(pipe);
                    }
                }
                Err(Errno::AGAIN) => break,
                // A splice that is cut short by a reset swallows the error that would say so.
                Err(Errno::PIPE)
                    if matches!(**held, Held::Piped { .. })
                        && (wrote || transfer.moved.read > 0) =>
                {
                    return Err(Stop::SinkFailed(Errno::CONNRESET));
                }
                Err(error) => return Err(Stop::SinkFailed(error)),
            }
        }
        Ok(())
    }

    /// One read and one write.
    fn copy(&mut self, transfer: &mut Transfer) -> Result<(), Stop> {
        let (sink, buffer) = (transfer.sink, &mut transfer.buffers.buffer[..]);
        let count = match stream::receive(transfer.source, buffer) {
            Ok(0) => return Err(Stop::SourceEnded),
            Ok(count) => count,
            Err(Errno::AGAIN) => return Ok(()),
            Err(error) => return Err(Stop::SourceFailed(error)),
        };
        self.note(count, sink, &mut transfer.moved);
        let (bytes, ends) = (&buffer[..count], transfer.is_last && count < buffer.len());
        let sent = match ends {
            true => stream::send_last(sink, bytes),
            false => stream::send(sink, bytes),
        };
        if let Some(keeper) = &mut transfer.keeper {
            keeper.keep(bytes, matches!(sent, Ok(_) | Err(Errno::AGAIN)));
        }
        match sent.or_else(nothing_sent)? {
            sent if sent < count => self.held = Held::bytes(bytes[sent..].to_vec()),
            _ if ends => return Err(Stop::SourceEnded),
            _ => {}
        }
        Ok(())
    }

    /// One splice in and one out. Returns whether there was a pipe, and anything to put in it.
    fn splice(&mut self, transfer: &mut Transfer) -> Result<bool, Stop> {
        let Some(pipe) = transfer.buffers.pipes.take() else {
            return Ok(false);
        };
        let count = match pipe.pipe.fill(transfer.source, SPLICE_BYTES) {
            Ok(count @ 1..) => count,
            nothing => {
                transfer.buffers.pipes.put_back(pipe);
                return match nothing {
                    // Urgent data stops a splice, so a read has the last word.
                    Ok(_) | Err(Errno::AGAIN | Errno::INVAL | Errno::NOSYS | Errno::PERM) => {
                        Ok(false)
                    }
                    Err(error) => Err(Stop::SourceFailed(error)),
                };
            }
        };
        self.note(count, transfer.sink, &mut transfer.moved);
        let more_follows = more_follows(count, transfer.source);
        let poured = pipe.pipe.pour(transfer.sink, count, more_follows);
        match count - poured.or_else(nothing_sent)? {
            0 => transfer.buffers.pipes.put_back(pipe),
            left => {
                self.held = Some(Box::new(Held::Piped { pipe, left }));
                self.flush(transfer)?;
            }
        }
        Ok(true)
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

/// A full pipe cuts the stream in the middle of a packet, which the next turn can fill. Without
/// bytes for that turn, the packet would wait 200 ms. Only a large splice pays for the question.
fn more_follows(spliced: usize, source: &Socket) -> bool {
    spliced >= SPLICE_BYTES / 2 && stream::has_unread(source)
}

fn nothing_sent(error: Errno) -> Result<usize, Stop> {
    match error {
        Errno::AGAIN => Ok(0),
        error => Err(Stop::SinkFailed(error)),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_packet_is_held_back_only_for_bytes_that_have_arrived() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let peer = Socket::from(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        let source = Socket::from(listener.accept().unwrap().0);
        assert!(!more_follows(SPLICE_BYTES, &source));

        stream::send(&peer, b"x").unwrap();
        assert_eq!(stream::peek(&source, &mut [0]), Ok(1));
        assert!(more_follows(SPLICE_BYTES, &source));
        assert!(!more_follows(BULK_BYTES, &source));

        stream::receive(&source, &mut [0]).unwrap();
        peer.send_out_of_band(b"!").unwrap();
        stream::finish(&peer);
        assert_eq!(stream::peek(&source, &mut [0]), Ok(0));
        assert!(!more_follows(SPLICE_BYTES, &source));
    }
}
