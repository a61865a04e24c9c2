//! A probe's connection.

use std::io;
use std::time::Duration;

use socket2::{SockRef, Socket};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

use super::Verdict;
use crate::config::{Endpoint, ProxyVersion};
use crate::net::outbound::{self, Origin};
use crate::wire::proxy::{self, Addresses, Version};
use crate::wire::reply::MAX_REPLY;

const LEAVE_WITHIN: Duration = Duration::from_millis(250);

pub type Connection = Either<TcpStream, UnixStream>;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, Copy)]
pub struct Dialer {
    pub origin: Origin,
    pub send_proxy: Option<ProxyVersion>,
}

impl Dialer {
    /// Connects, and sends the PROXY header if there is one.
    pub async fn open(self, endpoint: &Endpoint) -> io::Result<Connection> {
        let socket = outbound::begin(endpoint, self.origin, false)?;
        let header = self.proxy_header(&socket, endpoint)?;
        let mut connection = match endpoint {
            Endpoint::Tcp(_) => {
                socket.set_tcp_nodelay(true)?;
                let stream = TcpStream::from_std(socket.into())?;
                stream.writable().await?;
                stream.take_error()?.map_or(Ok(()), Err)?;
                Either::Left(stream)
            }
            // A Unix socket connects or fails at once.
            Endpoint::Unix(_) => Either::Right(UnixStream::from_std(socket.into())?),
        };
        connection.write_all(&header).await?;
        Ok(connection)
    }

    /// Version 2 has LOCAL for checks. Version 1 gives the probe's own addresses, since not every
    /// server takes UNKNOWN.
    fn proxy_header(self, socket: &Socket, endpoint: &Endpoint) -> io::Result<Vec<u8>> {
        Ok(match (self.send_proxy, endpoint) {
            (None, _) => Vec::new(),
            (Some(ProxyVersion::V2), _) => proxy::encode(Version::V2, None, None),
            (Some(ProxyVersion::V1), Endpoint::Unix(_)) => proxy::encode(Version::V1, None, None),
            (Some(ProxyVersion::V1), &Endpoint::Tcp(destination)) => {
                let addresses = socket.local_addr()?.as_socket().map(|source| Addresses {
                    source,
                    destination,
                });
                proxy::encode(Version::V1, addresses, None)
            }
        })
    }
}

/// The verdict on a connect that failed.
pub fn unreachable(error: &io::Error) -> Verdict {
    match outbound::is_local_fault(error) {
        true => Verdict::Inconclusive(outbound::describe(error)),
        false => Verdict::Failed(outbound::describe(error)),
    }
}

/// Whether a connect failed only after the server had taken the connection.
pub fn was_accepted(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset};
    matches!(error.kind(), BrokenPipe | ConnectionReset)
}

pub fn timed_out(limit: Duration) -> String {
    format!("timed out after {}", humantime::format_duration(limit))
}

/// Closing with a reply unread would send a reset, and many servers log each one as an error.
pub async fn take_leave(mut stream: impl Stream) {
    let farewell = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream.take(MAX_REPLY as u64), &mut tokio::io::sink()).await
    };
    // The verdict is already in.
    let _ = tokio::time::timeout(LEAVE_WITHIN, farewell).await;
}

/// After the peer's FIN, returns once it is plain that the peer has closed, and not only half-closed.
///
/// A closed TCP socket answers any data with a reset. Urgent data is the one kind that a server
/// which still reads does not get to see.
pub async fn fully_closed(connection: &Connection) {
    use tokio::io::Interest;
    match connection {
        Either::Left(tcp) => {
            if SockRef::from(tcp).send_out_of_band(b"\n").is_ok() {
                let _ = tcp.ready(Interest::ERROR).await;
            }
        }
        Either::Right(unix) => {
            let closed = |ready: tokio::io::Ready| ready.is_write_closed();
            while !unix.ready(Interest::WRITABLE).await.map_or(true, closed) {
                // Clears the readiness, so that the next wait lasts until something changes.
                let blocked = || Err::<(), _>(io::ErrorKind::WouldBlock.into());
                let _ = unix.try_io(Interest::WRITABLE, blocked);
            }
        }
    }
}
