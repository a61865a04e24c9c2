//! Listening sockets.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{SocketFlags, acceptfrom_with};
use socket2::{Domain, SockAddr, Socket};

use super::outbound::stream_socket;
use super::raw;
use crate::config::ListenAddress;

#[derive(Clone, Copy)]
pub struct BindOptions {
    pub freebind: bool,
    /// One of our own sockets holds an overlapping address.
    pub beside_own: bool,
}

/// Binds, but does not listen yet.
pub fn bind(address: &ListenAddress, options: BindOptions) -> io::Result<Socket> {
    match *address {
        ListenAddress::Unix(ref path) => bind_unix(path),
        ListenAddress::Ip(address) => bind_tcp(address, true, options),
        ListenAddress::Any(port) => {
            match bind_tcp((Ipv6Addr::UNSPECIFIED, port).into(), false, options) {
                Err(error) if Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {
                    bind_tcp((Ipv4Addr::UNSPECIFIED, port).into(), false, options)
                }
                bound => bound,
            }
        }
    }
}

/// Another socket on the address of `first`, for another worker.
pub fn bind_twin(first: &Socket) -> io::Result<Socket> {
    let address = first.local_addr()?.as_socket().ok_or(Errno::AFNOSUPPORT)?;
    let options = BindOptions {
        freebind: true,
        beside_own: true,
    };
    bind_tcp(address, address.is_ipv6() && first.only_v6()?, options)
}

/// Starts listening, with the longest backlog that the system allows.
pub fn listen(socket: &Socket) -> io::Result<()> {
    socket.listen(i32::from(u16::MAX))
}

fn bind_tcp(address: SocketAddr, v6_only: bool, options: BindOptions) -> io::Result<Socket> {
    let socket = stream_socket(Domain::for_address(address))?;
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit this.
    socket.set_tcp_nodelay(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(v6_only)?;
    }
    match address {
        SocketAddr::V4(_) => socket.set_freebind_v4(options.freebind)?,
        SocketAddr::V6(_) => socket.set_freebind_v6(options.freebind)?,
    }
    // Sharing the port only after the bind means that a port which another process holds is an
    // error, not a silent split of its clients.
    socket.set_reuse_port(options.beside_own)?;
    socket.bind(&address.into())?;
    socket.set_reuse_port(true)?;
    Ok(socket)
}

fn bind_unix(path: &Path) -> io::Result<Socket> {
    let address = SockAddr::unix(path)?;
    if path
        .symlink_metadata()
        .is_ok_and(|file| file.file_type().is_socket())
    {
        let answer = stream_socket(Domain::UNIX)?.connect(&address);
        if answer.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
            std::fs::remove_file(path)?;
        }
    }
    let socket = stream_socket(Domain::UNIX)?;
    socket.bind(&address)?;
    Ok(socket)
}

/// The next client, with its address unless it came over a Unix socket.
pub fn accept(listener: &Socket) -> io::Result<(Socket, Option<SocketAddr>)> {
    let (socket, peer) = acceptfrom_with(listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
    let peer = peer.and_then(|peer| SocketAddr::try_from(peer).ok());
    Ok((socket.into(), peer.map(unmapped)))
}

/// An IPv4-mapped IPv6 address as the IPv4 address that it is.
pub fn unmapped(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// How many clients wait, if the system says. Asking costs far less than an `accept` that finds
/// none. Zero counts as no answer, since a sandbox's kernel may leave the field empty.
pub fn backlog(listener: &Socket) -> Option<usize> {
    let count = raw::tcp_info(listener)?.backlog;
    (count > 0).then_some(count as usize)
}

/// Whether a client waits in the backlog.
pub fn has_backlog(listener: &Socket) -> bool {
    let mut watched = [PollFd::new(listener, PollFlags::IN)];
    rustix::event::poll(&mut watched, Some(&Timespec::default())) != Ok(0)
}

/// Whether `accept` failed for one client's sake, so that the next may succeed at once. Linux
/// passes on a new connection's network errors this way.
pub fn is_clients_error(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(
            Errno::CONNABORTED
                | Errno::PROTO
                | Errno::NOPROTOOPT
                | Errno::NETDOWN
                | Errno::NETUNREACH
                | Errno::HOSTDOWN
                | Errno::HOSTUNREACH
        )
    )
}
