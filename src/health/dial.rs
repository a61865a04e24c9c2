//! A probe's connect.

use std::io;
use std::path::Path;
use std::sync::LazyLock;

use rustix::io::Errno;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

use super::failure::{Deadline, Failure};
use crate::config::{Endpoint, ProxyVersion};
use crate::net::outbound::{self, Origin};
use crate::net::stream::reset_on_close;
use crate::wire::proxy::{self, Addresses, Version};

pub type Connection = Either<TcpStream, UnixStream>;

/// Where and how one probe connects.
#[derive(Clone, Copy)]
pub struct Dialer<'a> {
    pub endpoint: &'a Endpoint,
    /// The upstream's name in DNS.
    pub host: Option<&'a str>,
    pub origin: Origin,
    pub send_proxy: Option<ProxyVersion>,
    pub deadline: Deadline,
}

impl Dialer<'_> {
    /// Whether the server takes connections, found out without giving it one to accept. Servers
    /// log a client that leaves without a word, and MySQL and MariaDB block its host.
    ///
    /// Over TCP, the handshake's last ACK is held back and a reset goes in its place.
    pub async fn is_listening(self) -> Result<(), Failure> {
        self.in_time(async {
            match self.endpoint {
                Endpoint::Tcp(_) | Endpoint::Scoped(..) => {
                    let socket = outbound::begin(self.endpoint, self.origin, true)?;
                    reset_on_close(&socket);
                    established(socket).await.map(drop)
                }
                Endpoint::Unix(path) if *CAN_ASK_UNSEEN => {
                    outbound::when_free(|| ask_unseen(path)).await
                }
                Endpoint::Unix(_) => self.begin().await.map(drop),
            }
        })
        .await
    }

    /// Connects, and sends the PROXY header if there is one.
    pub async fn open(self) -> Result<Connection, Failure> {
        self.in_time(async {
            let (mut connection, addresses) = match *self.endpoint {
                Endpoint::Tcp(destination) | Endpoint::Scoped(destination, _) => {
                    let stream = established(self.begin().await?).await?;
                    stream.set_nodelay(true)?;
                    let source = stream.local_addr()?;
                    (
                        Either::Left(stream),
                        Some(Addresses {
                            source,
                            destination,
                        }),
                    )
                }
                Endpoint::Unix(_) => {
                    let socket = self.begin().await?;
                    (Either::Right(UnixStream::from_std(socket.into())?), None)
                }
            };
            // Version 2 has LOCAL for checks. Version 1 gives the probe's own addresses, since
            // not every server takes UNKNOWN.
            let header = match self.send_proxy {
                None => Vec::new(),
                Some(Version::V1) => proxy::encode(Version::V1, addresses, None),
                Some(Version::V2) => proxy::encode(Version::V2, None, None),
            };
            connection.write_all(&header).await?;
            Ok(connection)
        })
        .await
    }

    async fn begin(self) -> io::Result<Socket> {
        outbound::begin_when_free(self.endpoint, self.origin, false).await
    }

    async fn in_time<T>(self, connect: impl Future<Output = io::Result<T>>) -> Result<T, Failure> {
        let outcome = self.deadline.run(connect).await;
        let outcome = outcome.map_err(Failure::Unhealthy)?;
        outcome.map_err(|error| Failure::of_connect(&error))
    }
}

async fn established(socket: Socket) -> io::Result<TcpStream> {
    let stream = TcpStream::from_std(socket.into())?;
    stream.writable().await?;
    stream.take_error()?.map_or(Ok(()), Err)?;
    Ok(stream)
}

/// Connects a Unix socket that is connected already. Linux objects to that only after it has found
/// that a server listens at `path` and has room, and the server gets nothing to accept.
fn ask_unseen(path: &Path) -> io::Result<()> {
    let (socket, _peer) = Socket::pair(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    match socket.connect(&SockAddr::unix(path)?) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::ISCONN) => Ok(()),
        outcome => outcome,
    }
}

/// A kernel that objects at once would make [`ask_unseen`] pass any path.
static CAN_ASK_UNSEEN: LazyLock<bool> = LazyLock::new(|| {
    let refusals = [io::ErrorKind::ConnectionRefused, io::ErrorKind::NotFound];
    ask_unseen(Path::new("/dev/null")).is_err_and(|error| refusals.contains(&error.kind()))
});
