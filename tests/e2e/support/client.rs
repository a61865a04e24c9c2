//! Clients, and what either end does with a connection. Reads and writes time out.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::PATIENCE;

/// The `n`th of millions of distinct client addresses on loopback, from 127.1.0.1.
pub fn client(n: usize) -> IpAddr {
    let (network, host) = (n as u32 / 250, n as u32 % 250);
    Ipv4Addr::from(0x7f01_0001 + (network << 8) + host).into()
}

#[track_caller]
pub fn connect(to: SocketAddr) -> TcpStream {
    dial(None, to).expect("cannot connect")
}

#[track_caller]
pub fn connect_from(source: IpAddr, to: SocketAddr) -> TcpStream {
    try_connect_from(source, to).expect("cannot connect")
}

/// Fails only if the connection was never made. A reset right after it shows in the first read.
pub fn try_connect_from(source: IpAddr, to: SocketAddr) -> io::Result<TcpStream> {
    dial(Some(source), to)
}

fn dial(source: Option<IpAddr>, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
    if let Some(source) = source {
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    let stream = match socket.connect_timeout(&to.into(), PATIENCE) {
        Ok(()) => socket.into(),
        Err(error) if error.kind() == ErrorKind::ConnectionReset => reset_stream()?,
        Err(error) => return Err(error),
    };
    prepare(&stream)?;
    Ok(stream)
}

/// The kernel reports a reset once, and on a busy machine `connect` can be the call that hears
/// of it. This stands in for such a connection, with the reset still to be read.
fn reset_stream() -> io::Result<TcpStream> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let stream = TcpStream::connect(listener.local_addr()?)?;
    listener.accept()?.0.reset();
    Ok(stream)
}

pub(super) fn prepare(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))
}

/// The name of the [`named`](super::Backend::named) backend that a client from `source` reaches.
#[track_caller]
pub fn who(source: IpAddr, to: SocketAddr) -> String {
    try_who(source, to).expect("no backend answered")
}

pub fn try_who(source: IpAddr, to: SocketAddr) -> io::Result<String> {
    try_connect_from(source, to)?.try_line()
}

/// Steps of a scenario. Those without `try_` fail the test when they cannot be done.
pub trait Peer {
    fn send(&self, bytes: impl AsRef<[u8]>);
    /// Exactly this many bytes.
    fn receive(&self, length: usize) -> Vec<u8>;
    /// Asserts that these bytes come next.
    fn expect_bytes(&self, bytes: impl AsRef<[u8]>);
    /// The next line without its newline. Reads nothing past it.
    fn line(&self) -> String;
    fn try_line(&self) -> io::Result<String>;
    /// Everything up to a clean end.
    fn rest(&self) -> Vec<u8>;
    /// Asserts that an echoing backend still answers.
    fn ping(&self);
    /// Shuts down writing.
    fn finish(&self);
    /// Sends a reset, now.
    fn reset(&self);
    /// Asserts that it ends in a reset, and gives what came before.
    fn expect_reset(&self) -> Vec<u8>;
    /// Asserts that it ends, cleanly or not, without another byte.
    fn expect_closed(&self);
    /// Whether nothing comes for this long: no byte, no end, no reset.
    fn is_quiet_for(&self, time: Duration) -> bool;
}

impl Peer for TcpStream {
    #[track_caller]
    fn send(&self, bytes: impl AsRef<[u8]>) {
        (&*self).write_all(bytes.as_ref()).expect("cannot send");
    }

    #[track_caller]
    fn receive(&self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        (&*self).read_exact(&mut bytes).expect("cannot receive");
        bytes
    }

    #[track_caller]
    fn expect_bytes(&self, bytes: impl AsRef<[u8]>) {
        let expected = bytes.as_ref();
        let got = self.receive(expected.len());
        let shown = |bytes: &[u8]| bytes.escape_ascii().to_string();
        assert!(
            got == expected,
            "got {:.300}\nnot {:.300}",
            shown(&got),
            shown(expected)
        );
    }

    #[track_caller]
    fn line(&self) -> String {
        self.try_line().expect("no line came")
    }

    fn try_line(&self) -> io::Result<String> {
        let (mut line, mut byte) = (Vec::new(), [0]);
        loop {
            (&*self).read_exact(&mut byte)?;
            if byte == *b"\n" {
                return Ok(String::from_utf8_lossy(&line).into_owned());
            }
            line.extend(byte);
        }
    }

    #[track_caller]
    fn rest(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        (&*self).read_to_end(&mut bytes).expect("no clean end");
        bytes
    }

    #[track_caller]
    fn ping(&self) {
        self.send("ping");
        self.expect_bytes("ping");
    }

    #[track_caller]
    fn finish(&self) {
        self.shutdown(Shutdown::Write).expect("cannot shut down");
    }

    fn reset(&self) {
        // Unlike a close, this does not wait for copies of the descriptor.
        let _ = rustix::net::connect_unspec(self);
    }

    #[track_caller]
    fn expect_reset(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let outcome = (&*self)
            .read_to_end(&mut bytes)
            .map_err(|error| error.kind());
        assert_eq!(outcome, Err(ErrorKind::ConnectionReset), "expected a reset");
        bytes
    }

    #[track_caller]
    fn expect_closed(&self) {
        let outcome = (&*self).read(&mut [0; 64]).map_err(|error| error.kind());
        let closed = matches!(outcome, Ok(0) | Err(ErrorKind::ConnectionReset));
        assert!(closed, "expected the end, but a read gave {outcome:?}");
    }

    fn is_quiet_for(&self, time: Duration) -> bool {
        use rustix::event::{PollFd, PollFlags, poll};
        let limit = time.try_into().unwrap();
        let wait = || poll(&mut [PollFd::new(self, PollFlags::IN)], Some(&limit));
        rustix::io::retry_on_intr(wait).unwrap() == 0
    }
}
