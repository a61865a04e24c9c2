//! Endless bytes made from a seed. The reader makes the same ones and compares, so a byte that is
//! lost, repeated, moved or from another connection is found, with its offset.

use std::io::{self, Read, Write};
use std::sync::LazyLock;

/// Streams are runs cut from one table of noise, which is cheap even in a debug build.
const RUN: usize = 4093;
const TABLE: usize = 1 << 18;
const CHUNK: usize = 64 * 1024;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; TABLE + RUN];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

/// A position in the stream of one seed. Use one to write and another to check.
#[derive(Clone, Debug)]
pub struct Seeded {
    seed: u64,
    offset: usize,
}

impl Seeded {
    pub fn new(seed: u64) -> Self {
        Self { seed, offset: 0 }
    }

    /// How many bytes have been made or checked.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// The next bytes.
    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let (run, within) = (self.offset / RUN, self.offset % RUN);
            let mixed = self
                .seed
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .wrapping_add(run as u64);
            let start = fastrand::Rng::with_seed(mixed).usize(..TABLE) + within;
            let taken = (RUN - within).min(length - bytes.len());
            bytes.extend_from_slice(&NOISE[start..start + taken]);
            self.offset += taken;
        }
        bytes
    }

    /// Writes the next `length` bytes.
    pub fn write(&mut self, mut to: impl Write, length: usize) -> io::Result<()> {
        let end = self.offset + length;
        while self.offset < end {
            to.write_all(&self.bytes(CHUNK.min(end - self.offset)))?;
        }
        Ok(())
    }

    /// Writes until the socket, which must have a write timeout or be non-blocking, takes no more.
    pub fn write_until_full(&mut self, mut to: impl Write) -> io::Result<()> {
        loop {
            match to.write(&self.clone().bytes(CHUNK)) {
                Ok(length) => self.offset += length,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }

    /// Asserts that `got` are the next bytes.
    #[track_caller]
    pub fn check(&mut self, got: &[u8]) {
        let start = self.offset;
        let expected = self.bytes(got.len());
        if got != expected {
            let same = got
                .iter()
                .zip(&expected)
                .take_while(|(a, b)| a == b)
                .count();
            panic!("stream {} has a wrong byte at {}", self.seed, start + same);
        }
    }

    /// Reads and checks the next `length` bytes.
    #[track_caller]
    pub fn read(&mut self, from: impl Read, length: usize) -> io::Result<()> {
        if self.read_to_end(from.take(length as u64))? < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    /// Reads and checks up to a clean end, and says how much that was.
    #[track_caller]
    pub fn read_to_end(&mut self, mut from: impl Read) -> io::Result<usize> {
        let start = self.offset;
        let mut buffer = vec![0; CHUNK];
        loop {
            match from.read(&mut buffer) {
                Ok(0) => return Ok(self.offset - start),
                Ok(length) => self.check(&buffer[..length]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}
