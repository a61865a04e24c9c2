//! The worker's buffer and pipes, and the bytes that a relay has read but could not write yet.

use std::rc::Rc;

use rustix::io::Result;
use socket2::Socket;

use crate::net::pipe::Pipe;
use crate::net::stream;

const BUFFER_BYTES: usize = 64 * 1024;

/// What a worker lends to whichever connection is running.
pub struct Buffers {
    pub buffer: Box<[u8]>,
    pub pipes: Pipes,
}

impl Buffers {
    pub fn new(most_pipes: usize) -> Self {
        Self {
            buffer: vec![0; BUFFER_BYTES].into(),
            pipes: Pipes::new(most_pipes),
        }
    }
}

pub enum Held {
    Bytes {
        bytes: Vec<u8>,
        written: usize,
    },
    /// Dropping it closes the pipe, so its bytes can never reach another connection.
    Piped {
        pipe: PooledPipe,
        left: usize,
    },
}

impl Held {
    pub fn bytes(bytes: Vec<u8>) -> Option<Box<Self>> {
        (!bytes.is_empty()).then(|| Box::new(Self::Bytes { bytes, written: 0 }))
    }

    /// Writes some of it. Returns whether that was the last.
    pub fn write_to(&mut self, socket: &Socket) -> Result<bool> {
        match self {
            Self::Bytes { bytes, written } => {
                *written += stream::send(socket, &bytes[*written..])?;
                Ok(*written == bytes.len())
            }
            Self::Piped { pipe, left } => {
                *left -= pipe.pipe.pour(socket, *left, false)?;
                Ok(*left == 0)
            }
        }
    }

    pub fn into_bytes(self) -> Result<Vec<u8>> {
        match self {
            Self::Bytes { mut bytes, written } => Ok(bytes.split_off(written)),
            Self::Piped { pipe, left } => {
                let (mut bytes, mut filled) = (vec![0; left], 0);
                while filled < left {
                    filled += pipe.pipe.read(&mut bytes[filled..])?;
                }
                Ok(bytes)
            }
        }
    }
}

pub struct PooledPipe {
    pub pipe: Pipe,
    _counted: Rc<()>,
}

/// A connection has a pipe only while bytes are in it.
pub struct Pipes {
    empty: Vec<PooledPipe>,
    /// Each open pipe holds a clone.
    open: Rc<()>,
    most: usize,
    refused: bool,
    /// Since the last [`Self::release_unused`].
    wanted: bool,
}

impl Pipes {
    pub fn new(most: usize) -> Self {
        Self {
            empty: Vec::new(),
            open: Rc::default(),
            most,
            refused: false,
            wanted: false,
        }
    }

    pub fn take(&mut self) -> Option<PooledPipe> {
        self.wanted = true;
        self.empty.pop().or_else(|| {
            if self.refused || Rc::strong_count(&self.open) > self.most {
                return None;
            }
            let pipe = Pipe::open();
            self.refused = pipe.is_none();
            let _counted = self.open.clone();
            pipe.map(|pipe| PooledPipe { pipe, _counted })
        })
    }

    /// `pipe` must be empty.
    pub fn put_back(&mut self, pipe: PooledPipe) {
        self.empty.push(pipe);
    }

    /// Closes the empty pipes if none was wanted since the last call. After a refusal, it lets
    /// [`Self::take`] ask the system again.
    pub fn release_unused(&mut self) {
        self.refused = false;
        if !std::mem::take(&mut self.wanted) {
            self.empty.clear();
        }
    }
}
