//! The socket of sd_notify(3).

use std::ffi::OsString;
use std::io::{self, IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use sd_notify::NotifyState;
use socket2::{Domain, SockAddr, Socket, Type};

pub struct NotifySocket(SockAddr);

impl NotifySocket {
    pub fn from_environment() -> Option<Self> {
        let mut name = std::env::var_os("NOTIFY_SOCKET")?.into_vec();
        // A leading `@` stands for the zero byte of a name in the abstract namespace.
        if let Some(first @ b'@') = name.first_mut() {
            *first = 0;
        }
        SockAddr::unix(OsString::from_vec(name)).ok().map(Self)
    }

    pub fn send(&self, state: NotifyState) -> io::Result<()> {
        let message = format!("{state}\n");
        self.connect()?.send(message.as_bytes()).map(drop)
    }

    /// [`Self::send`], where a failure changes nothing.
    pub fn tell(&self, state: NotifyState) {
        if let Err(error) = self.send(state) {
            tracing::debug!(reason = %error, "service manager not reached");
        }
    }

    /// Waits until the service manager has read all that was sent before, which it shows by
    /// closing the descriptor that comes with `BARRIER=1`.
    pub fn barrier(&self, timeout: Duration) -> io::Result<()> {
        let (mut ours, theirs) = UnixStream::pair()?;
        let descriptors = [theirs.as_fd()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
        let message = [IoSlice::new(b"BARRIER=1")];
        rustix::net::sendmsg(self.connect()?, &message, &mut control, SendFlags::empty())?;
        drop(theirs);
        ours.set_read_timeout(Some(timeout))?;
        ours.read(&mut [0]).map(drop)
    }

    /// Each message connects anew, since systemd binds the socket again when it re-executes.
    fn connect(&self) -> io::Result<Socket> {
        let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
        socket.connect(&self.0)?;
        Ok(socket)
    }
}
