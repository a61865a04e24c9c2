//! The peek step: reading a PROXY header, PostgreSQL's preamble and a ClientHello.

use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::worker::Worker;
use crate::net::stream;
use crate::pool::Refusal;
use crate::ring::Key;
use crate::wire::proxy::{self, Addresses, Parsed};
use crate::wire::{hello, postgres};

/// Small, so that a client that sends a lot leaves little in our memory while it waits for an upstream.
const READ_SIZE: usize = 16 * 1024;
/// The longest name that DNS allows, with its last dot. A longer one counts as none.
const LONGEST_NAME: usize = 255;

/// What a client has said so far.
#[derive(Default)]
pub struct Preamble {
    /// Read, and still to be passed on.
    pub early: Vec<u8>,
    pub postgres_tls: bool,
    /// Whether the PROXY header, if one is due, has been read.
    pub past_proxy_header: bool,
    pub addresses: Option<Addresses>,
    pub server_name: Option<Box<Key>>,
    pub protocols: Vec<Vec<u8>>,
}

impl Preamble {
    /// Takes what has already arrived, which is often all that is needed.
    pub fn read_now(&mut self, worker: &Worker, socket: &Socket) -> rustix::io::Result<usize> {
        let buffer = &mut worker.buffers.borrow_mut().buffer[..READ_SIZE];
        let count = stream::receive(socket, buffer)?;
        self.early.extend_from_slice(&buffer[..count]);
        Ok(count)
    }

    async fn read_more(
        &mut self,
        worker: &Worker,
        socket: &AsyncFd<Socket>,
    ) -> Result<bool, Refusal> {
        let read = stream::when_readable(socket, |socket| self.read_now(worker, socket)).await;
        read.map(|count| count > 0).map_err(|_| Refusal::ClientLeft)
    }

    /// Returns false if the client ended its stream having said nothing, which is no hello either.
    async fn expect_more(
        &mut self,
        worker: &Worker,
        socket: &AsyncFd<Socket>,
    ) -> Result<bool, Refusal> {
        match self.read_more(worker, socket).await? {
            false if !self.is_silent() => Err(Refusal::ClientLeft),
            more => Ok(more),
        }
    }

    /// Whether nothing that could be the start of a hello has arrived.
    pub fn is_silent(&self) -> bool {
        self.past_proxy_header && self.early.is_empty() && !self.postgres_tls
    }

    pub async fn proxy_header(
        &mut self,
        worker: &Worker,
        socket: &AsyncFd<Socket>,
    ) -> Result<(), Refusal> {
        loop {
            match proxy::parse(&self.early) {
                Parsed::NeedMore => _ = self.expect_more(worker, socket).await?,
                Parsed::Invalid => return Err(Refusal::BadProxyHeader),
                Parsed::Header { length, addresses } => {
                    self.early = self.early.split_off(length);
                    self.addresses = addresses;
                    self.past_proxy_header = true;
                    return Ok(());
                }
            }
        }
    }

    /// Answers as a PostgreSQL server would, up to where the client starts TLS.
    pub async fn postgres(
        &mut self,
        worker: &Worker,
        socket: &AsyncFd<Socket>,
    ) -> Result<(), Refusal> {
        let mut declined_gss = false;
        while !self.postgres_tls {
            let answer = match postgres::parse(&self.early) {
                postgres::Request::NeedMore if self.expect_more(worker, socket).await? => continue,
                postgres::Request::Ssl => b"S",
                postgres::Request::GssEncryption if !declined_gss => b"N",
                _ => break,
            };
            self.early.drain(..postgres::REQUEST_LENGTH);
            stream::send(socket.get_ref(), answer).map_err(|_| Refusal::ClientLeft)?;
            declined_gss = true;
            self.postgres_tls = answer == b"S";
        }
        Ok(())
    }

    pub async fn hello(
        &mut self,
        worker: &Worker,
        socket: &AsyncFd<Socket>,
    ) -> Result<(), Refusal> {
        let mut parser = hello::Parser::default();
        loop {
            match parser.advance(&self.early) {
                hello::Progress::NeedMore if self.expect_more(worker, socket).await? => {}
                hello::Progress::NeedMore | hello::Progress::NotTls => return Ok(()),
                hello::Progress::TooLarge => return Err(Refusal::HelloTooLarge),
                hello::Progress::Found(hello) => {
                    let name = hello.name.filter(|name| name.len() <= LONGEST_NAME);
                    let key = name.map(|name| Box::new(Key::name(&name)));
                    self.server_name = key.filter(|key| !key.as_bytes().is_empty());
                    self.protocols = hello.protocols;
                    return Ok(());
                }
            }
        }
    }
}
