//! The upstream end of a load, and the event loop that it can share with the clients.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::fs::{MemfdFlags, memfd_create, sendfile};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SocketFlags, accept_with, recv};
use slab::Slab;
use socket2::{Domain, Socket, Type};

use super::Result;

/// The most that one system call moves.
pub const CHUNK: usize = 256 * 1024;

/// Tokens from here on are the backend's: its listener, then its connections.
const LISTENER: u64 = 1 << 32;

pub struct Poller(OwnedFd);

impl Poller {
    pub fn new() -> Result<Self> {
        Ok(Self(epoll::create(CreateFlags::CLOEXEC)?))
    }

    pub fn watch(&self, socket: impl AsFd, token: u64, flags: EventFlags) -> Result<()> {
        let token = EventData::new_u64(token);
        Ok(epoll::add(&self.0, socket, token, flags)?)
    }

    fn wait(&self) -> Result<Vec<Event>> {
        let mut events = Vec::with_capacity(256);
        let patience = Timespec {
            tv_sec: 0,
            tv_nsec: 20_000_000,
        };
        match epoll::wait(&self.0, spare_capacity(&mut events), Some(&patience)) {
            Ok(_) | Err(Errno::INTR) => Ok(events),
            Err(error) => Err(error.into()),
        }
    }
}

#[derive(Clone, Copy)]
#[allow(dead_code, reason = "not every benchmark uses every service")]
pub enum Service {
    /// Answers every `size` bytes with as many, starting with the IPv4 address that was dialled.
    Answer { size: usize, then_close: bool },
    /// Sends without pause.
    Stream,
}

pub struct Backend {
    pub poller: Poller,
    listener: Option<TcpListener>,
    service: Service,
    connections: Slab<Connection>,
    buffer: Vec<u8>,
    payload: File,
}

struct Connection {
    socket: TcpStream,
    dialled: Ipv4Addr,
    received: usize,
}

impl Backend {
    /// Listens on every address of the sandbox.
    pub fn listen(port: u16, service: Service) -> Result<Self> {
        let listener = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
        listener.set_reuse_address(true)?;
        listener.set_tcp_nodelay(true)?;
        listener.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())?;
        listener.listen(4096)?;
        let poller = Poller::new()?;
        poller.watch(&listener, LISTENER, EventFlags::IN)?;
        let buffer = vec![b'.'; CHUNK];
        let mut payload = File::from(memfd_create("payload", MemfdFlags::CLOEXEC)?);
        payload.write_all(&buffer)?;
        Ok(Self {
            poller,
            listener: Some(listener.into()),
            service,
            connections: Slab::new(),
            buffer,
            payload,
        })
    }

    /// Refuses new connections, and goes on serving the open ones.
    #[allow(dead_code, reason = "not every benchmark has upstreams that die")]
    pub fn stop_listening(&mut self) {
        self.listener = None;
    }

    /// Waits briefly and serves what is ready. Events for other tokens go to `others`.
    pub fn turn(
        &mut self,
        mut others: impl FnMut(&Poller, usize, EventFlags) -> Result<()>,
    ) -> Result<()> {
        for Event { data, flags, .. } in self.poller.wait()? {
            match data.u64() {
                token @ ..LISTENER => others(&self.poller, token as usize, flags)?,
                LISTENER => self.accept()?,
                token => {
                    let index = (token - LISTENER - 1) as usize;
                    match self.serve(index, flags) {
                        Ok(Next::Keep) => {}
                        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                        // It is for the client to say whether this end came too early.
                        Ok(Next::Close) | Err(_) => drop(self.connections.remove(index)),
                    }
                }
            }
        }
        Ok(())
    }

    fn accept(&mut self) -> Result<()> {
        let interest = match self.service {
            Service::Answer { .. } => EventFlags::IN,
            Service::Stream => EventFlags::IN | EventFlags::OUT,
        };
        while let Some(listener) = &self.listener {
            let socket = match accept_with(listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC) {
                Ok(socket) => TcpStream::from(socket),
                Err(Errno::AGAIN) => break,
                Err(error) => return Err(format!("the backend cannot accept: {error}").into()),
            };
            let IpAddr::V4(dialled) = socket.local_addr()?.ip() else {
                unreachable!("the listener is IPv4");
            };
            let token = LISTENER + 1 + self.connections.vacant_key() as u64;
            self.poller.watch(&socket, token, interest)?;
            self.connections.insert(Connection {
                socket,
                dialled,
                received: 0,
            });
        }
        Ok(())
    }

    fn serve(&mut self, index: usize, flags: EventFlags) -> io::Result<Next> {
        let connection = &mut self.connections[index];
        if flags == EventFlags::OUT {
            sendfile(&connection.socket, &self.payload, Some(&mut 0), CHUNK)?;
            return Ok(Next::Keep);
        }
        let (_, count) = recv(&connection.socket, &mut self.buffer[..], RecvFlags::empty())?;
        connection.received += count;
        match self.service {
            _ if count == 0 => Ok(Next::Close),
            Service::Answer { size, then_close } if connection.received >= size => {
                connection.received -= size;
                self.buffer[..4].copy_from_slice(&connection.dialled.octets());
                let sent = connection.socket.write_all(&self.buffer[..size]);
                Ok(match then_close || sent.is_err() {
                    true => Next::Close,
                    false => Next::Keep,
                })
            }
            _ => Ok(Next::Keep),
        }
    }
}

enum Next {
    Keep,
    Close,
}
