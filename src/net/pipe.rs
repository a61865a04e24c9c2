//! Kernel pipes, through which `splice` moves bytes between sockets without copying them.

use std::os::fd::OwnedFd;

use rustix::io::Result;
use rustix::pipe::{self, PipeFlags, SpliceFlags};
use socket2::Socket;

/// The first is the most that an unprivileged process may ask for by default.
const SIZES: [usize; 2] = [1 << 20, 1 << 18];
/// Past its user's allowance a pipe is tiny, and copying is cheaper.
const SMALLEST_USEFUL: usize = 1 << 16;

pub struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
}

impl Pipe {
    pub fn open() -> Option<Self> {
        let (outlet, inlet) = pipe::pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC).ok()?;
        let grown = SIZES
            .iter()
            .any(|&size| pipe::fcntl_setpipe_size(&inlet, size).is_ok());
        let useful = grown || pipe::fcntl_getpipe_size(&inlet).ok()? >= SMALLEST_USEFUL;
        useful.then_some(Self { outlet, inlet })
    }

    pub fn fill(&self, from: &Socket, most: usize) -> Result<usize> {
        pipe::splice(from, None, &self.inlet, None, most, SpliceFlags::NONBLOCK)
    }

    /// With `more_follows`, a last packet that is not full waits for the next write.
    pub fn pour(&self, to: &Socket, most: usize, more_follows: bool) -> Result<usize> {
        let mut flags = SpliceFlags::NONBLOCK;
        flags.set(SpliceFlags::MORE, more_follows);
        pipe::splice(&self.outlet, None, to, None, most, flags)
    }

    pub fn read(&self, into: &mut [u8]) -> Result<usize> {
        rustix::io::read(&self.outlet, into)
    }
}
