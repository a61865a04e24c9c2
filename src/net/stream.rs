//! Reading, writing and ending a connected, non-blocking socket.

use std::num::NonZeroU16;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::io::{Errno, Result};
use rustix::net::{RecvFlags, SendFlags, Shutdown};
use socket2::{Socket, TcpKeepalive};

pub fn receive(socket: &Socket, into: &mut [u8]) -> Result<usize> {
    rustix::net::recv(socket, into, RecvFlags::empty()).map(|(count, _)| count)
}

/// Like [`receive`], but the bytes stay in the socket.
pub fn peek(socket: &Socket, into: &mut [u8]) -> Result<usize> {
    rustix::net::recv(socket, into, RecvFlags::PEEK).map(|(count, _)| count)
}

/// Asking takes no pending error from the socket, as a peek would.
pub fn has_unread(socket: &Socket) -> bool {
    rustix::io::ioctl_fionread(socket).is_ok_and(|count| count > 0)
}

pub fn send(socket: &Socket, bytes: &[u8]) -> Result<usize> {
    rustix::net::send(socket, bytes, SendFlags::empty())
}

/// Sends bytes that the end of the stream follows at once, so that one packet carries both.
pub fn send_last(socket: &Socket, bytes: &[u8]) -> Result<usize> {
    rustix::net::send(socket, bytes, SendFlags::MORE)
}

/// Ends the stream towards the peer, which may go on sending.
pub fn finish(socket: &Socket) {
    let _ = rustix::net::shutdown(socket, Shutdown::Write);
}

/// The error that the kernel holds for `socket`. It tells each one once.
pub fn take_error(socket: &Socket) -> Option<Errno> {
    let error = socket.take_error().ok()??;
    Some(Errno::from_io_error(&error).unwrap_or(Errno::CONNRESET))
}

/// Makes closing `socket` send a reset. Does nothing to a Unix socket.
pub fn reset_on_close(socket: &Socket) {
    let _ = socket.set_linger(Some(Duration::ZERO));
}

pub const KEEPALIVE_PROBES: u32 = 4;

/// The time that the socket has been quiet already counts. Does nothing to a Unix socket.
pub fn keep_alive(socket: &Socket, quiet: Duration) {
    let (quiet, interval) = keepalive_times(quiet);
    let probes = TcpKeepalive::new().with_time(quiet).with_interval(interval);
    let _ = socket.set_tcp_keepalive(&probes.with_retries(KEEPALIVE_PROBES));
}

/// How long after its last packet [`keep_alive`] gives a peer up.
pub fn keepalive_limit(quiet: Duration) -> Duration {
    let (quiet, interval) = keepalive_times(quiet);
    quiet + interval * KEEPALIVE_PROBES
}

/// The kernel counts whole seconds, and only so many.
pub fn keepalive_seconds(quiet: Duration) -> NonZeroU16 {
    NonZeroU16::new(quiet.as_secs().min(32_767) as u16).unwrap_or(NonZeroU16::MIN)
}

/// The time before the first probe, and between probes.
fn keepalive_times(quiet: Duration) -> (Duration, Duration) {
    let quiet = Duration::from_secs(keepalive_seconds(quiet).get().into());
    (
        quiet,
        (quiet / KEEPALIVE_PROBES).max(Duration::from_secs(1)),
    )
}

/// A socket that is reset if dropped, so that no refusal passes for an empty answer.
pub struct ResetOnDrop<S: AsFd>(Option<S>);

impl<S: AsFd> ResetOnDrop<S> {
    pub fn new(socket: S) -> Self {
        Self(Some(socket))
    }

    pub fn into_inner(mut self) -> S {
        self.0.take().expect("only this method empties it")
    }
}

impl<S: AsFd> Deref for ResetOnDrop<S> {
    type Target = S;

    fn deref(&self) -> &S {
        self.0.as_ref().expect("only `into_inner` empties it")
    }
}

impl<S: AsFd> Drop for ResetOnDrop<S> {
    fn drop(&mut self) {
        if let Some(socket) = &self.0 {
            reset_on_close(&socket2::SockRef::from(socket));
        }
    }
}
