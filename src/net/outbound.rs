//! Connections to upstreams, for clients and probes alike.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, connect, socket_with};
use socket2::{Domain, SockAddr, Socket, Type};

use super::{own, stream};
use crate::config::Endpoint;
use crate::pool::ConnectFailure;

const LONGEST_BUSY_PAUSE: Duration = Duration::from_millis(50);

/// The local address of an outgoing connection.
#[derive(Clone, Copy, Debug)]
pub enum Origin {
    System,
    Own(IpAddr),
    /// An address that this machine does not hold.
    Foreign(IpAddr),
}

/// [`begin`], but it waits while a Unix socket's backlog is full, as a TCP connect does by itself.
/// The caller sets the time limit.
pub async fn begin_when_free(
    endpoint: &Endpoint,
    origin: Origin,
    speaks_first: bool,
) -> io::Result<Socket> {
    when_free(|| begin(endpoint, origin, speaks_first)).await
}

/// Repeats `connect` while a Unix socket's backlog is full. No event says when there is room.
pub async fn when_free<T>(connect: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let mut pause = Duration::from_millis(2);
    loop {
        match connect() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
        Box::pin(tokio::time::sleep(pause)).await;
        pause = (pause * 2).min(LONGEST_BUSY_PAUSE);
    }
}

/// Starts a non-blocking connect.
///
/// With `speaks_first`, the handshake's last ACK waits to ride on the first bytes. That saves a
/// packet, but would hold up a server's banner, so it is only for callers with bytes in hand.
pub fn begin(endpoint: &Endpoint, origin: Origin, speaks_first: bool) -> io::Result<Socket> {
    let mut address = match endpoint {
        Endpoint::Tcp(address) | Endpoint::Scoped(address, _) => *address,
        Endpoint::Unix(path) => {
            let socket = stream_socket(Domain::UNIX)?;
            socket.connect(&SockAddr::unix(path)?)?;
            return Ok(socket);
        }
    };
    let socket = stream_socket(Domain::for_address(address))?;
    if let (Endpoint::Scoped(_, interface), SocketAddr::V6(address)) = (endpoint, &mut address) {
        address.set_scope_id(interface_index(&socket, interface)?);
    }
    bind_origin(&socket, origin, &address)?;
    if speaks_first {
        super::raw::defer_handshake_ack(&socket)?;
    }
    match connect(&socket, &address) {
        Ok(()) | Err(Errno::INPROGRESS) => {}
        Err(Errno::ADDRNOTAVAIL) if lacks_address_for(&address.into()) => {
            return Err(Errno::NETUNREACH.into());
        }
        Err(error) => return Err(error.into()),
    }
    if own::is_self_connect(&socket, address) {
        // A plain close would leave it in TIME_WAIT, on the port that the server wants back.
        stream::reset_on_close(&socket);
        return Err(Errno::CONNREFUSED.into());
    }
    Ok(socket)
}

/// Asked for each connect, since an interface that is made again gets a new index.
fn interface_index(socket: &Socket, name: &str) -> io::Result<u32> {
    rustix::net::netdevice::name_to_index(socket, name).map_err(|error| match error {
        Errno::NODEV => io::Error::other(format!("there is no network interface {name}")),
        _ => error.into(),
    })
}

/// Tells a machine without IPv6, say, from one without a free port; the error is the same.
/// Connecting a datagram socket picks a route and sends nothing.
fn lacks_address_for(to: &SockAddr) -> bool {
    let routed = Socket::new(to.domain(), Type::DGRAM, None).and_then(|socket| socket.connect(to));
    routed.is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
}

/// A non-blocking stream socket that is closed on exec.
pub fn stream_socket(domain: Domain) -> io::Result<Socket> {
    let family = AddressFamily::from_raw(libc::c_int::from(domain) as _);
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    Ok(socket_with(family, SocketType::STREAM, flags, None)?.into())
}

fn bind_origin(socket: &Socket, origin: Origin, to: &SocketAddr) -> io::Result<()> {
    let (Origin::Own(ip) | Origin::Foreign(ip)) = origin else {
        return Ok(());
    };
    if ip.is_ipv4() != to.is_ipv4() {
        return Err(Errno::AFNOSUPPORT.into());
    }
    if matches!(origin, Origin::Foreign(_)) {
        allow_foreign_address(socket, ip)?;
    }
    super::raw::defer_port_choice(socket)?;
    socket
        .bind(&SocketAddr::new(ip, 0).into())
        .map_err(|error| match error.kind() {
            io::ErrorKind::AddrNotAvailable => io::Error::new(
                io::ErrorKind::Unsupported,
                format!("this machine does not hold the source address {ip}"),
            ),
            _ => error,
        })
}

/// Lets `socket` bind to an address such as `ip` that belongs to another machine.
pub fn allow_foreign_address(socket: &Socket, ip: IpAddr) -> io::Result<()> {
    match ip {
        IpAddr::V4(_) => socket.set_ip_transparent_v4(true),
        IpAddr::V6(_) => socket.set_ip_transparent_v6(true),
    }
}

/// Whether this machine ran out of something, which is no fault of the upstream's.
pub fn is_local_fault(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(
            Errno::MFILE
                | Errno::NFILE
                | Errno::NOBUFS
                | Errno::NOMEM
                | Errno::NOSPC
                | Errno::ADDRNOTAVAIL
                | Errno::ADDRINUSE
        )
    )
}

/// An error as a log's `reason`: `connection refused`, without the number.
pub fn describe(error: &io::Error) -> String {
    let text = error.to_string();
    let mut words = text.split(" (os error").next().unwrap_or(&text).to_owned();
    if let Some(first) = words.get_mut(..1) {
        first.make_ascii_lowercase();
    }
    words
}

pub fn describe_failure(failure: &ConnectFailure) -> String {
    match failure {
        ConnectFailure::TimedOut => "a client's connect timed out".into(),
        ConnectFailure::Error(error) => describe(error),
    }
}
