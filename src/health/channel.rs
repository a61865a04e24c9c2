//! A probe's connection, with its bounds on time and bytes.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::dial::Dialer;
use super::failure::{Deadline, Failure};
use super::reason;
use crate::wire::reply::MAX_REPLY;

const READ_SIZE: usize = 4096;
/// A server that has been quiet this long is taken to have said all.
const QUIET: Duration = Duration::from_millis(250);
/// The most that is read and thrown away for the sake of a clean end.
const MAX_DISCARDED: usize = 4 << 20;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Channel {
    stream: Box<dyn Stream>,
    pub deadline: Deadline,
    /// What has arrived, less what the protocol has taken out.
    pub received: BytesMut,
    total: usize,
    /// The most bytes to receive in all.
    pub limit: usize,
    /// The server has closed its side.
    pub has_ended: bool,
}

/// Who is first to end a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Closer {
    Probe,
    /// It was asked to, and may take a half-close for a client that gave up.
    Server,
}

impl Channel {
    pub fn new(stream: impl Stream + 'static, deadline: Deadline) -> Self {
        Self {
            stream: Box::new(stream),
            deadline,
            received: BytesMut::new(),
            total: 0,
            limit: MAX_REPLY,
            has_ended: false,
        }
    }

    pub async fn open(dialer: Dialer<'_>) -> Result<Self, Failure> {
        Ok(Self::new(dialer.open().await?, dialer.deadline))
    }

    /// Whatever was received and not taken is dropped.
    pub fn into_stream(self) -> Box<dyn Stream> {
        self.stream
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let sending = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        in_time(self.deadline, sending).await
    }

    /// Adds at least one byte to `received`.
    pub async fn receive(&mut self) -> Result<(), Failure> {
        let room = self.limit.saturating_sub(self.total);
        if room == 0 {
            let reason = format!("gave up after {} KiB", self.limit / 1024);
            return Err(Failure::NoAnswer(reason));
        }
        self.received.reserve(READ_SIZE);
        let mut stream = (&mut self.stream).take(room as u64);
        let reading = async {
            let count = match stream.read_buf(&mut self.received).await {
                Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
                count => count,
            };
            count.inspect_err(|error| self.has_ended = error.kind() == io::ErrorKind::UnexpectedEof)
        };
        self.total += in_time(self.deadline, reading).await?;
        Ok(())
    }

    pub async fn receive_at_least(&mut self, length: usize) -> Result<(), Failure> {
        while self.received.len() < length {
            self.receive().await?;
        }
        Ok(())
    }

    /// Ends the connection in the background, within one more `timeout`. What the server still
    /// sends is read, since closing with bytes unread sends a reset, which servers log as an error.
    pub fn close(mut self, first: Closer) {
        let limit = self.deadline.timeout;
        let closing = async move {
            let mut left = MAX_DISCARDED;
            if first == Closer::Server {
                self.discard(&mut left, QUIET).await?;
            }
            self.stream.shutdown().await?;
            let quiet = if first == Closer::Server {
                limit
            } else {
                QUIET
            };
            self.discard(&mut left, quiet).await
        };
        tokio::spawn(timeout(limit, closing));
    }

    /// Reads until the end, a pause of `quiet`, or `left` bytes.
    async fn discard(&mut self, left: &mut usize, quiet: Duration) -> io::Result<()> {
        self.received.reserve(READ_SIZE);
        while *left > 0 {
            self.received.clear();
            match timeout(quiet, self.stream.read_buf(&mut self.received)).await {
                Ok(Ok(0)) | Err(_) => break,
                Ok(count) => *left = left.saturating_sub(count?),
            }
        }
        Ok(())
    }
}

async fn in_time<T>(
    deadline: Deadline,
    work: impl Future<Output = io::Result<T>>,
) -> Result<T, Failure> {
    let outcome = deadline.run(work).await.map_err(Failure::NoAnswer)?;
    outcome.map_err(|error| reason::failure(&error))
}
