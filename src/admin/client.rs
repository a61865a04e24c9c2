//! The commands' end of the control socket. Every call blocks.

use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};

use super::connections::Answer;
use super::protocol::{self, Reply, Request};
use crate::daemon::handle::{Placements, Which};
use crate::daemon::socket_path;
use crate::logging::printable;
use crate::net::outbound;
use crate::proxy::Filter;
use crate::watch;

const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// A reload or an upgrade may have to build millions of ring points first.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(300);
const MAX_REPLY_BYTES: u64 = 1 << 30;

/// Many keys go in several requests, so that none holds up the control task.
const KEYS_IN_A_REQUEST: usize = 500;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// With every place that was tried.
    #[error("{0}")]
    NotFound(String),
    #[error("no answer from the balancer at {}: {}", .0.display(), explain(.1))]
    NoAnswer(PathBuf, io::Error),
    #[error("cannot read the balancer's answer, which may be from another version: {0}")]
    Unreadable(serde_json::Error),
    #[error("{}", .0.lines().map(printable).collect::<Vec<_>>().join("\n"))]
    Declined(String),
}

/// Connects anew for each request, and so follows the balancer through an upgrade.
pub struct Client {
    socket: PathBuf,
}

impl Client {
    /// Finds the balancer that runs `config`, or the one at `socket`.
    pub fn connect(config: &Path, socket: Option<&Path>) -> Result<Self, Error> {
        let places: Box<dyn Iterator<Item = PathBuf>> = match socket {
            Some(socket) => Box::new([socket.to_owned()].into_iter()),
            None => {
                let configured = std::iter::once_with(|| {
                    crate::config::control_socket(&watch::read(config).ok()?, config)
                });
                let known = socket_path::candidates(config).into_iter();
                Box::new(known.chain(configured.flatten()))
            }
        };
        let mut tried = String::new();
        for socket in places {
            let Err(error) = dial(&socket) else {
                return Ok(Self { socket });
            };
            let place = socket.to_string_lossy();
            let _ = write!(tried, "\n  {}: {}", printable(&place), explain(&error));
        }
        let whose = match socket {
            Some(_) => String::new(),
            None => format!(
                " for {}",
                socket_path::absolute_unresolved(config).display()
            ),
        };
        let message = format!("found no running balancer{whose}; looked at{tried}");
        Err(Error::NotFound(message))
    }

    pub fn which(&self, mut which: Which) -> Result<Placements, Error> {
        let keys = std::mem::take(&mut which.keys);
        let mut batches = keys.chunks(KEYS_IN_A_REQUEST);
        let ask = |keys: &[String]| {
            let keys = keys.to_vec();
            self.ask::<Placements>(&Request::Which(Which {
                keys,
                ..which.clone()
            }))
        };
        let mut placements = ask(batches.next().unwrap_or_default())?;
        for batch in batches {
            placements.orders.extend(ask(batch)?.orders);
        }
        Ok(placements)
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        Ok(self.ask_with_warning(request)?.0)
    }

    /// For a question within a long wait, which a process that is just being replaced may drop.
    pub fn ask_patiently<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        self.ask(request).or_else(|_| {
            std::thread::sleep(Duration::from_millis(100));
            self.ask(request)
        })
    }

    pub fn ask_with_warning<T: DeserializeOwned>(
        &self,
        request: &Request,
    ) -> Result<(T, Option<String>), Error> {
        let line = self.exchange(request);
        let line = line.map_err(|error| Error::NoAnswer(self.socket.clone(), error))?;
        let reply: Reply<T> = serde_json::from_slice(&line).map_err(Error::Unreadable)?;
        let reason = reply.error.unwrap_or("the answer was empty".into());
        Ok((reply.result.ok_or(Error::Declined(reason))?, reply.warning))
    }

    /// Resets the connections that match, in both processes if an upgrade comes between.
    pub fn close(&self, filter: Filter) -> Result<Answer<u64>, Error> {
        let mut earlier = 0;
        let request = Request::Close { filter };
        let mut answer = self.until_complete(&request, |closed: u64| earlier += closed)?;
        answer.found += earlier;
        Ok(answer)
    }

    /// Asks again while connections are changing hands. `part` gets what was found before that.
    pub fn until_complete<T: DeserializeOwned>(
        &self,
        request: &Request,
        mut part: impl FnMut(T),
    ) -> Result<Answer<T>, Error> {
        let began = Instant::now();
        loop {
            let answer: Answer<T> = self.ask(request)?;
            if answer.complete {
                return Ok(answer);
            } else if began.elapsed() > QUERY_TIMEOUT {
                return Err(Error::Declined("the balancer is being replaced".into()));
            }
            part(answer.found);
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn exchange(&self, request: &Request) -> io::Result<Vec<u8>> {
        let timeout = match request {
            Request::Reload | Request::Upgrade => CHANGE_TIMEOUT,
            _ => QUERY_TIMEOUT,
        };
        let mut stream = dial(&self.socket)?;
        stream.set_read_timeout(Some(timeout))?;
        // A refusal can cut the write short, and then says more than the write's error.
        let sent = stream.write_all(&protocol::encode(request));
        let mut line = Vec::new();
        match BufReader::with_capacity(1 << 18, stream.take(MAX_REPLY_BYTES))
            .read_until(b'\n', &mut line)
        {
            Ok(_) if line.ends_with(b"\n") => Ok(line),
            Ok(_) => sent.and(Err(io::Error::other("it closed the connection"))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let seconds = timeout.as_secs();
                Err(io::Error::other(format!("timed out after {seconds}s")))
            }
            Err(error) => Err(error),
        }
    }
}

fn dial(path: &Path) -> io::Result<UnixStream> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // This also bounds the connect, which waits while a frozen balancer's backlog is full.
    socket.set_write_timeout(Some(QUERY_TIMEOUT))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket.into())
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::NotFound => "no such socket".into(),
        ErrorKind::ConnectionRefused => "nothing listens there".into(),
        ErrorKind::PermissionDenied => "permission denied (it is another user's; try sudo)".into(),
        _ => outbound::describe(error),
    }
}
