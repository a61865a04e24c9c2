//! The peek step: reading a PROXY header, PostgreSQL's preamble and a ClientHello.

use std::future::poll_fn;
use std::net::IpAddr;
use std::time::Duration;

use rustix::io::Errno;
use socket2::Socket;

use super::account;
use super::early::{self, EarlyBytes};
use super::worker::Worker;
use crate::net::clock::within;
use crate::net::stream;
use crate::net::watched::Watched;
use crate::pool::{ListenerState, Moment, Refusal, RouteKey};
use crate::ring::Key;
use crate::wire::protocol::Protocol;
use crate::wire::proxy::{self, Addresses, Parsed};
use crate::wire::{MAX_PREAMBLE, hello, postgres, tlv};

/// Small, so that a client that sends a lot leaves little with us while it waits for an upstream.
const READ_SIZE: usize = 16 * 1024;
/// The longest name that DNS allows, with its last dot. A longer one counts as none.
const LONGEST_NAME: usize = 255;
/// How often a client whose bytes were left in its socket looks whether there is memory for them.
const MEMORY_POLL: Duration = Duration::from_millis(500);

/// What a client has said so far.
#[derive(Default)]
pub struct Preamble {
    /// Read, and still to be passed on.
    pub early: EarlyBytes,
    pub postgres_tls: bool,
    /// `early` is a PostgreSQL cancel request.
    pub is_cancel: bool,
    /// Whether the PROXY header, if one is due, has been read.
    pub past_proxy_header: bool,
    pub addresses: Option<Addresses>,
    pub tlvs: EarlyBytes,
    pub server_name: Option<Box<Key>>,
    alpn: Vec<Vec<u8>>,
    protocol: Option<Protocol>,
    /// Its bytes are no ClientHello, so it can be routed even if it sends no more.
    pub is_not_tls: bool,
    /// It ended its stream where a hello was due, as a TCP probe does.
    pub hung_up: bool,
    /// More bytes follow `early`, and were left in the socket for lack of memory.
    left_in_socket: bool,
}

impl Preamble {
    /// The hello of a client that has waited, from what was read and what is still in the socket.
    pub fn recall(worker: &Worker, early: &[u8], socket: &Socket) -> Self {
        let (mut preamble, mut parser) = (Self::default(), hello::Parser::default());
        let mut progress = parser.advance(early);
        preamble.protocol = Protocol::of(early);
        if progress == hello::Progress::NeedMore || preamble.protocol.is_none() {
            let buffer = &mut worker.buffers.borrow_mut().buffer;
            let count = stream::peek(socket, buffer).unwrap_or(0);
            let all = [early, &buffer[..count]].concat();
            (progress, preamble.protocol) = (parser.advance(&all), Protocol::of(&all));
        }
        if let hello::Progress::Found(hello) = progress {
            preamble.note_hello(hello);
        }
        preamble
    }

    pub fn route_key<'a>(&'a self, client: IpAddr, name: Option<&'a Key>) -> RouteKey<'a> {
        RouteKey {
            client,
            name,
            alpn: &self.alpn,
            protocol: self.protocol,
        }
    }

    fn note_hello(&mut self, hello: hello::Hello) {
        let name = hello.name.filter(|name| name.len() <= LONGEST_NAME);
        let key = name.map(|name| Box::new(Key::name(&name)));
        self.server_name = key.filter(|key| !key.as_bytes().is_empty());
        (self.alpn, self.protocol) = (hello.protocols, Some(Protocol::Tls));
    }

    /// Takes what has already arrived, which is often all that is needed.
    pub fn read_arrived(&mut self, worker: &Worker, socket: &Socket) -> Result<(), Refusal> {
        match early::has_room().then(|| self.read(worker, socket)) {
            Some(Err(error)) if error != Errno::AGAIN => Err(Refusal::ClientLeft),
            _ => Ok(()),
        }
    }

    /// Whether nothing that could be the start of a hello has arrived.
    pub fn is_silent(&self) -> bool {
        self.past_proxy_header
            && self.early.is_empty()
            && !self.left_in_socket
            && !self.postgres_tls
    }

    fn read(&mut self, worker: &Worker, socket: &Socket) -> rustix::io::Result<usize> {
        // No event will report bytes that were left behind a second time, so take them all.
        let size = match std::mem::take(&mut self.left_in_socket) {
            true => MAX_PREAMBLE,
            false => READ_SIZE,
        };
        let buffer = &mut worker.buffers.borrow_mut().buffer[..size];
        let count = stream::receive(socket, buffer)?;
        self.early.extend(&buffer[..count]);
        Ok(count)
    }
}

/// Fills in a [`Preamble`], and waits for the client where it must.
pub struct Reader<'a> {
    pub preamble: &'a mut Preamble,
    worker: &'a Worker,
    listener: &'a ListenerState,
    socket: &'a Watched,
    /// When a full listener may evict the client. Set at the first wait for each of its messages.
    overdue_at: Option<Moment>,
}

impl<'a> Reader<'a> {
    pub fn new(
        worker: &'a Worker,
        listener: &'a ListenerState,
        socket: &'a Watched,
        preamble: &'a mut Preamble,
    ) -> Self {
        Self {
            preamble,
            worker,
            listener,
            socket,
            overdue_at: None,
        }
    }

    pub async fn proxy_header(&mut self, keep_tlvs: bool) -> Result<(), Refusal> {
        let mut tlvs = Some(EarlyBytes::default());
        let parse = |bytes: &[u8]| match proxy::parse(bytes) {
            Parsed::NeedMore => None,
            parsed @ Parsed::Header { length, .. } if keep_tlvs => {
                tlvs = tlv::of_header(&bytes[..length]).map(EarlyBytes::from);
                Some(parsed)
            }
            parsed => Some(parsed),
        };
        let Some(Parsed::Header { length, addresses }) = self.read_until(parse).await? else {
            return Err(Refusal::BadProxyHeader);
        };
        self.preamble.tlvs = tlvs.ok_or(Refusal::BadProxyHeader)?;
        self.discard(length)?;
        self.preamble.addresses = addresses;
        self.preamble.past_proxy_header = true;
        Ok(())
    }

    /// Takes a cancel request. With `negotiate`, also answers as a PostgreSQL server would, up to
    /// where the client starts TLS.
    pub async fn postgres(&mut self, negotiate: bool) -> Result<(), Refusal> {
        let parse = |bytes: &[u8]| {
            Some(postgres::parse(bytes)).filter(|&r| r != postgres::Request::NeedMore)
        };
        let mut declined_gss = false;
        while !self.preamble.postgres_tls {
            let answer = match self.read_until(parse).await? {
                Some(postgres::Request::Cancel(length)) => return self.cancel(length).await,
                Some(postgres::Request::Ssl) if negotiate => b"S",
                Some(postgres::Request::GssEncryption) if negotiate && !declined_gss => b"N",
                _ => break,
            };
            self.discard(postgres::REQUEST_LENGTH)?;
            stream::send(self.socket, answer).map_err(|_| Refusal::ClientLeft)?;
            declined_gss = true;
            self.preamble.postgres_tls = answer == b"S";
            self.overdue_at = None;
        }
        Ok(())
    }

    async fn cancel(&mut self, length: usize) -> Result<(), Refusal> {
        let whole = |bytes: &[u8]| bytes.get(..length).map(EarlyBytes::from);
        let request = self.read_until(whole).await?.ok_or(Refusal::ClientLeft)?;
        self.discard(length)?;
        (self.preamble.early, self.preamble.is_cancel) = (request, true);
        Ok(())
    }

    pub async fn hello(&mut self) -> Result<(), Refusal> {
        let mut parser = hello::Parser::default();
        let parse =
            |bytes: &[u8]| Some(parser.advance(bytes)).filter(|p| *p != hello::Progress::NeedMore);
        match self.read_until(parse).await? {
            Some(hello::Progress::TooLarge) => return Err(Refusal::HelloTooLarge),
            Some(hello::Progress::Found(hello)) => self.preamble.note_hello(hello),
            Some(_) => self.preamble.is_not_tls = true,
            None => self.preamble.hung_up = true,
        }
        Ok(())
    }

    /// Follows [`Self::hello`]. Waits for as long as the client's bytes may be one of `wanted`.
    pub async fn protocol(&mut self, wanted: &[Protocol]) -> Result<(), Refusal> {
        let parse = |bytes: &[u8]| {
            let is_open = wanted.iter().any(|one| one.opens(bytes).is_none());
            let found = Protocol::of(bytes);
            (found.is_some() || !is_open).then_some(found)
        };
        if self.preamble.is_not_tls && !wanted.is_empty() {
            self.preamble.protocol = self.read_until(parse).await?.flatten();
        }
        Ok(())
    }

    /// Shows `parse` all that the client has sent, until it gives an answer. `None` if the client
    /// ended its stream having said nothing, or nothing like a ClientHello.
    async fn read_until<T>(
        &mut self,
        mut parse: impl FnMut(&[u8]) -> Option<T>,
    ) -> Result<Option<T>, Refusal> {
        if let Some(parsed) = parse(&self.preamble.early) {
            return Ok(Some(parsed));
        }
        loop {
            self.readable().await?;
            let read = match early::has_room() {
                true => self.read_and_parse(&mut parse),
                false => self.peek_and_parse(&mut parse),
            };
            match read {
                Ok(Progress::Parsed(parsed)) => return Ok(Some(parsed)),
                Ok(Progress::Read) => {}
                Ok(Progress::Ended) if self.preamble.is_silent() || self.preamble.is_not_tls => {
                    return Ok(None);
                }
                Err(Errno::AGAIN) => self.socket.clear_readable(),
                Ok(Progress::Ended) | Err(_) => return Err(Refusal::ClientLeft),
            }
        }
    }

    fn read_and_parse<T>(
        &mut self,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Progress<T>, Errno> {
        Ok(match self.preamble.read(self.worker, self.socket)? {
            0 => Progress::Ended,
            _ => parse(&self.preamble.early).map_or(Progress::Read, Progress::Parsed),
        })
    }

    /// With no memory to spare, the bytes stay in the kernel, and the relay reads them later.
    #[cold]
    fn peek_and_parse<T>(
        &mut self,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Progress<T>, Errno> {
        let buffer = &mut self.worker.buffers.borrow_mut().buffer;
        let count = stream::peek(self.socket, buffer)?;
        self.preamble.left_in_socket = count > 0;
        match parse(&[&self.preamble.early, &buffer[..count]].concat()) {
            Some(parsed) => Ok(Progress::Parsed(parsed)),
            None if self.socket.has_ended() || count == 0 => Ok(Progress::Ended),
            None => Err(Errno::AGAIN),
        }
    }

    /// Waits until a read is worth trying.
    async fn readable(&mut self) -> Result<(), Refusal> {
        let (worker, socket) = (self.worker, self.socket);
        let evicted = async {
            let overdue_at = || worker.hellos.overdue_at(socket);
            let overdue_at = *self.overdue_at.get_or_insert_with(overdue_at);
            worker
                .hellos
                .evicted(self.listener, worker.index, overdue_at)
                .await;
        };
        // A socket that we do not read can fill up before the hello is whole, and then stays quiet.
        let poll = self.preamble.left_in_socket.then_some(MEMORY_POLL);
        let ready = async {
            loop {
                match within(poll, poll_fn(|cx| socket.poll_readable(cx))).await {
                    Some(ready) => return ready,
                    None if early::has_room() => return Ok(()),
                    None => {}
                }
            }
        };
        tokio::select! {
            biased;
            ready = ready => ready.map_err(|error| {
                account::ran_out(&worker.shared, account::shortage(&error));
                Refusal::ConnectFailed
            }),
            () = evicted => Err(Refusal::HelloEvicted),
        }
    }

    /// Drops the first `length` bytes, which were meant for us. Some may still be in the socket.
    fn discard(&mut self, length: usize) -> Result<(), Refusal> {
        let early = &mut self.preamble.early;
        let unread = length.saturating_sub(early.len());
        *early = early.get(length..).unwrap_or_default().into();
        self.preamble.left_in_socket = false;
        let buffer = &mut self.worker.buffers.borrow_mut().buffer[..unread];
        match unread == 0 || stream::receive(self.socket, buffer) == Ok(unread) {
            true => Ok(()),
            false => Err(Refusal::ClientLeft),
        }
    }
}

enum Progress<T> {
    Parsed(T),
    Read,
    Ended,
}
