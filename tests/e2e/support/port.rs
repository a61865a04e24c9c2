//! Ports that no other test can be given.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Once;

use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

/// A TCP port that the system picked, held on every address until this is dropped.
///
/// The holder is bound but does not listen. So connections are refused, Linux gives the port to
/// nobody who asks for a free one, and a server that sets `SO_REUSEADDR` (nearly all do) can
/// listen on it, stop, and listen again. It displays as `127.0.0.1:PORT`.
pub struct Port {
    _holder: Socket,
    address: SocketAddr,
}

impl Port {
    pub fn reserve() -> Self {
        Self::reserve_on(Ipv4Addr::LOCALHOST)
    }

    pub fn reserve_on(ip: impl Into<IpAddr>) -> Self {
        let holder = bind((Ipv6Addr::UNSPECIFIED, 0).into())
            .or_else(|_| bind((Ipv4Addr::UNSPECIFIED, 0).into()))
            .unwrap();
        let port = holder.local_addr().unwrap().as_socket().unwrap().port();
        Self {
            _holder: holder,
            address: SocketAddr::new(ip.into(), port),
        }
    }

    /// For a network namespace of the test's own.
    pub fn exactly(address: SocketAddr) -> Self {
        let _holder = bind(address).unwrap();
        Self { _holder, address }
    }

    /// The same port on another address.
    pub fn on(&self, ip: impl Into<IpAddr>) -> Self {
        Self {
            _holder: self._holder.try_clone().unwrap(),
            address: SocketAddr::new(ip.into(), self.number()),
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn number(&self) -> u16 {
        self.address.port()
    }

    pub fn listen(&self, backlog: i32) -> TcpListener {
        let socket = bind(self.address).unwrap();
        socket.listen(backlog).unwrap();
        socket.into()
    }
}

/// Ports in a row, which the system cannot pick. They are free on a loopback address of their own,
/// and lie below those that it gives out.
pub struct PortRange {
    pub ip: Ipv4Addr,
    first: u16,
}

impl PortRange {
    pub fn find(count: u16) -> Self {
        let ip = Self::unused_ip();
        let is_free = |port| bind((ip, port).into()).is_ok();
        let mut starts = (10_000..30_000).step_by(count.into());
        let first = starts.find(|&first| (first..first + count).all(is_free));
        Self {
            ip,
            first: first.expect("no free range of ports"),
        }
    }

    /// The same ports on another address.
    pub fn elsewhere(&self) -> Self {
        Self {
            ip: Self::unused_ip(),
            first: self.first,
        }
    }

    pub fn at(&self, index: u16) -> SocketAddr {
        (self.ip, self.first + index).into()
    }

    /// As a listener's `address`.
    pub fn span(&self, first: u16, last: u16) -> String {
        format!("{}-{}", self.at(first), self.first + last)
    }

    /// One of seven million.
    fn unused_ip() -> Ipv4Addr {
        Ipv4Addr::new(
            127,
            fastrand::u8(128..240),
            fastrand::u8(..),
            fastrand::u8(1..255),
        )
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

fn bind(address: SocketAddr) -> std::io::Result<Socket> {
    raise_file_limit();
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

/// All tests share one process, and the usual soft limit is 1024.
fn raise_file_limit() {
    static RAISED: Once = Once::new();
    RAISED.call_once(|| {
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum;
        let _ = setrlimit(Resource::Nofile, limit);
    });
}
