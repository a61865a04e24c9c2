//! The dial step: connecting to one upstream, and sending it the client's first bytes.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use socket2::Socket;

use super::account;
use super::client::{Client, Request};
use super::history::{Blame, History};
use super::pending::{ClientHandle, PendingClient};
use super::relay::SocketFailure;
use super::worker::Worker;
use crate::config::{Endpoint, Source};
use crate::net::clock::within;
use crate::net::outbound::{self, Origin};
use crate::net::watched::Watched;
use crate::net::{inbound, stream};
use crate::pool::{ConnectFailure, EarlyEnd, Lease, Shortage};
use crate::ring::Key;
use crate::wire::proxy::Addresses;
use crate::wire::{postgres, proxy, tlv};

/// Between tries for a descriptor, which another connection may be about to free.
const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub struct Connected {
    pub socket: Watched,
    /// What the upstream did not take of the first bytes.
    pub unsent: Vec<u8>,
    /// Set if a write has met it, since the kernel does not tell it again.
    pub failure: Option<SocketFailure>,
}

impl Connected {
    pub fn new(socket: Watched, unsent: Vec<u8>) -> Self {
        Self {
            socket,
            unsent,
            failure: None,
        }
    }
}

enum DialError {
    /// Counts against the upstream's health.
    Upstream(ConnectFailure),
    /// This client cannot use the upstream, but others may.
    Unusable(io::Error),
    /// It accepted the connection, and ended it before it had any of the client's bytes.
    Ended(EarlyEnd),
    Shortage(Shortage),
}

/// `None` if the address does not connect.
pub async fn dial(
    worker: &Worker,
    pending: &PendingClient,
    lease: &Lease,
    history: &mut History,
) -> Option<Connected> {
    let began = Instant::now();
    match connect_in_time(worker, pending, &lease.address().endpoint).await {
        Ok(connected) => {
            lease.note_connect(began.elapsed());
            return Some(connected);
        }
        Err(DialError::Shortage(shortage)) => account::ran_out(&worker.shared, shortage),
        Err(DialError::Ended(how)) => history.add_failure(lease, how, Blame::Always),
        Err(DialError::Unusable(error)) => {
            account::log_failed_connect(lease.upstream(), &ConnectFailure::Error(error));
        }
        Err(DialError::Upstream(failure)) => {
            history.tried.timeouts += u32::from(matches!(failure, ConnectFailure::TimedOut));
            account::connect_failed(&worker.shared, &pending.request.pool, lease, &failure);
        }
    }
    None
}

/// One connect, within `connect_timeout`.
async fn connect_in_time(
    worker: &Worker,
    pending: &PendingClient,
    endpoint: &Endpoint,
) -> Result<Connected, DialError> {
    let mut out_of_descriptors = false;
    let keep_trying = async {
        loop {
            out_of_descriptors = false;
            let error =
                match connect(&pending.client, &pending.socket, &pending.request, endpoint).await {
                    Ok(opened) => return Ok(opened),
                    Err(error) => error,
                };
            if outbound::is_local_fault(&error) {
                let shortage = account::shortage(&error);
                if shortage != Shortage::Descriptors {
                    return Err(DialError::Shortage(shortage));
                }
                account::ran_out(&worker.shared, shortage);
                out_of_descriptors = true;
                tokio::time::sleep(RETRY_PAUSE).await;
            } else if error.kind() == io::ErrorKind::Unsupported
                || Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT)
            {
                return Err(DialError::Unusable(error));
            } else {
                return Err(match error.kind() {
                    io::ErrorKind::ConnectionReset => DialError::Ended(EarlyEnd::Reset),
                    io::ErrorKind::BrokenPipe => DialError::Ended(EarlyEnd::HungUp),
                    _ => DialError::Upstream(ConnectFailure::Error(error)),
                });
            }
        }
    };
    match within(pending.request.pool.policy.connect_timeout, keep_trying).await {
        Some(outcome) => outcome,
        None if out_of_descriptors => Err(DialError::Shortage(Shortage::Descriptors)),
        None => Err(DialError::Upstream(ConnectFailure::TimedOut)),
    }
}

/// `socket` is the client's.
pub async fn connect(
    client: &ClientHandle,
    socket: &Socket,
    request: &Request,
    endpoint: &Endpoint,
) -> io::Result<Connected> {
    let origin = match (request.pool.policy.source, client.get().address) {
        (Source::Address(ip), _) => Origin::Own(ip),
        (Source::Client, Some(client)) => Origin::Foreign(client.ip()),
        (Source::System | Source::Client, _) => Origin::System,
    };
    let on_client_port;
    let mut endpoint = endpoint;
    if endpoint.uses_client_port() {
        let port = destination(socket, request)
            .map(|to| to.port())
            .filter(|&port| port != 0);
        let unknown = || io::Error::new(io::ErrorKind::Unsupported, "the client has no port");
        on_client_port = endpoint.on_port(port.ok_or_else(unknown)?);
        endpoint = &on_client_port;
    }
    let mut prefixed = proxy_header(&client.get(), socket, request);
    let first: &[u8] = if request.postgres_tls {
        prefixed.extend_from_slice(&postgres::SSL_REQUEST);
        &prefixed
    } else if prefixed.is_empty() {
        &request.early
    } else {
        prefixed.extend_from_slice(&request.early);
        &prefixed
    };

    let socket = outbound::begin_when_free(endpoint, origin, !first.is_empty()).await?;
    // To a near upstream the handshake is already over, and a write both shows and uses that.
    let at_once = match first.is_empty() {
        true => Err(Errno::AGAIN),
        false => stream::send(&socket, first),
    };
    let socket = Watched::new(socket);
    let sent = match at_once {
        Ok(sent) => sent,
        Err(Errno::AGAIN | Errno::NOTCONN) => {
            socket.established().await?;
            match first.is_empty() {
                true => 0,
                false => stream::send(&socket, first)?,
            }
        }
        Err(error) => return Err(error.into()),
    };
    if !request.postgres_tls {
        return Ok(Connected::new(socket, first[sent..].to_vec()));
    }
    let mut answer = [0];
    let count = socket
        .read(|socket| stream::receive(socket, &mut answer))
        .await?;
    match &answer[..count] {
        b"" => Err(Errno::PIPE.into()),
        b"S" => Ok(Connected::new(socket, request.early.to_vec())),
        _ => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "it declined TLS",
        )),
    }
}

/// Empty unless the pool sends one.
fn proxy_header(client: &Client, socket: &Socket, request: &Request) -> Vec<u8> {
    let Some(version) = request.pool.policy.send_proxy else {
        return Vec::new();
    };
    let both = client.address.zip(destination(socket, request));
    let addresses = both.map(|(source, destination)| Addresses {
        source,
        destination,
    });
    let name = client.server_name.as_deref().map(Key::as_bytes);
    match request.pool.policy.forward_tlvs {
        true => tlv::encode(addresses, name, &request.tlvs),
        false => proxy::encode(version, addresses, name),
    }
}

/// The address that the client connected to: that in a trusted PROXY header, or else ours.
fn destination(socket: &Socket, request: &Request) -> Option<SocketAddr> {
    let local = || socket.local_addr().ok()?.as_socket();
    request
        .destination
        .or_else(|| local().map(inbound::unmapped))
}
