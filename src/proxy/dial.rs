//! Connecting a client to an upstream, down its failover order.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::account;
use super::setup::{Watched, within};
use super::worker::Worker;
use crate::config::{Endpoint, Source};
use crate::net::outbound::{self, Origin};
use crate::net::{inbound, raw, stream};
use crate::pool::{ConnectFailure, Lease, Pick, Pool, Refusal, Shortage, UpstreamState};
use crate::ring::Key;
use crate::wire::proxy::Addresses;
use crate::wire::{postgres, proxy};

const MOST_UPSTREAMS_TRIED: usize = 16;
/// Between tries for something that another connection is about to free.
const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub enum Dialed {
    Linked(Link),
    Refused(Refusal),
    /// The process is being replaced, and the new one keeps the queue.
    HandOver,
}

pub struct Link {
    pub socket: AsyncFd<Socket>,
    pub lease: Lease,
    pub displaced: bool,
    /// What the upstream did not take of the first bytes.
    pub unsent: Vec<u8>,
}

enum Miss {
    /// Counts against the upstream's health.
    Upstream(ConnectFailure),
    /// This client cannot use the upstream, but others may.
    Blameless(io::Error),
    Shortage(Shortage),
}

pub async fn dial(worker: &Worker, caller: &mut Watched) -> Dialed {
    let mut tried: Vec<Arc<UpstreamState>> = Vec::new();
    let mut timeouts = 0;
    loop {
        if worker.is_handing_over() {
            return Dialed::HandOver;
        }
        let key = caller.client.key(&caller.pool);
        let mut pick = match caller.pool.state.gate.waiting() {
            0 => caller.pool.pick(&key, &tried),
            _ => Pick::Wait,
        };
        if matches!(pick, Pick::Wait) {
            let limit = caller.pool.policy.queue_timeout;
            let queued = Box::pin(queue(worker, &mut caller.pool, &key, &tried));
            let gone = stream::abandoned(&caller.socket);
            pick = tokio::select! {
                biased;
                () = gone => return Dialed::Refused(Refusal::ClientLeft),
                pick = within(limit, queued) => match pick {
                    Some(pick) => pick,
                    None => return Dialed::Refused(Refusal::QueueTimeout),
                },
            };
        }
        let (member, lease, displaced) = match pick {
            Pick::Placed {
                member,
                lease,
                displaced,
            } => (member, lease, displaced),
            Pick::Wait => continue,
            Pick::Nowhere if tried.is_empty() => return Dialed::Refused(Refusal::NoUpstream),
            Pick::Nowhere => return Dialed::Refused(Refusal::ConnectFailed),
        };
        if !tried.is_empty() {
            caller.pool.state.retries.fetch_add(1, Relaxed);
        }

        let (pool, upstream) = (&caller.pool, lease.upstream());
        let mut failure = None;
        for endpoint in pool.members[member].endpoints.iter() {
            let began = Instant::now();
            match attempt(worker, caller, endpoint).await {
                Ok((socket, unsent)) => {
                    upstream.note_connect(began.elapsed());
                    return Dialed::Linked(Link {
                        socket,
                        lease,
                        displaced,
                        unsent,
                    });
                }
                Err(Miss::Shortage(shortage)) => account::ran_out(&worker.shared, shortage),
                Err(Miss::Blameless(error)) => {
                    account::connect_failed(upstream, &ConnectFailure::Error(error))
                }
                Err(Miss::Upstream(cause)) => {
                    timeouts += u32::from(matches!(cause, ConnectFailure::TimedOut));
                    failure = Some(cause);
                    if timeouts >= pool.policy.attempts.get() {
                        break;
                    }
                }
            }
        }
        if let Some(failure) = failure {
            upstream.note_failure(&failure);
            if !pool.checked {
                account::connect_failed(upstream, &failure);
            }
        }
        tried.push(upstream.clone());
        if timeouts >= pool.policy.attempts.get() || tried.len() >= MOST_UPSTREAMS_TRIED {
            return Dialed::Refused(Refusal::ConnectFailed);
        }
        refresh(worker, &mut caller.pool);
    }
}

/// Waits for a place, first come first served. Returns [`Pick::Wait`] only for a handover.
async fn queue(
    worker: &Worker,
    pool: &mut Arc<Pool>,
    key: &Key,
    tried: &[Arc<UpstreamState>],
) -> Pick {
    let state = pool.state.clone();
    let waiter = state.gate.join_waiters();
    // One that has ruled upstreams out waits aside, or it would hold up those who can use them.
    let head = match tried.is_empty() {
        true => Some(state.turnstile.lock().await),
        false => None,
    };
    while !worker.is_handing_over() {
        refresh(worker, pool);
        match pool.pick(key, tried) {
            Pick::Wait if head.is_some() => waiter.woken().await,
            Pick::Wait => tokio::time::sleep(RETRY_PAUSE).await,
            pick => return pick,
        }
    }
    Pick::Wait
}

fn refresh(worker: &Worker, pool: &mut Arc<Pool>) {
    if let Some(latest) = worker.shared.snapshot.load().pool(&pool.state.name) {
        *pool = latest.clone();
    }
}

/// One connect, within `connect_timeout`. Returns the socket and the first bytes left unsent.
async fn attempt(
    worker: &Worker,
    caller: &Watched,
    endpoint: &Endpoint,
) -> Result<(AsyncFd<Socket>, Vec<u8>), Miss> {
    let mut starved = false;
    let persist = async {
        loop {
            starved = false;
            let error = match open(caller, endpoint).await {
                Ok(opened) => return Ok(opened),
                Err(error) => error,
            };
            if outbound::is_local_fault(&error) {
                let shortage = account::shortage(&error);
                if shortage != Shortage::Descriptors {
                    return Err(Miss::Shortage(shortage));
                }
                account::ran_out(&worker.shared, shortage);
                starved = true;
                tokio::time::sleep(RETRY_PAUSE).await;
            } else if error.kind() == io::ErrorKind::Unsupported
                || Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT)
            {
                return Err(Miss::Blameless(error));
            } else {
                return Err(Miss::Upstream(ConnectFailure::Error(error)));
            }
        }
    };
    match within(caller.pool.policy.connect_timeout, persist).await {
        Some(outcome) => outcome,
        None if starved => Err(Miss::Shortage(Shortage::Descriptors)),
        None => Err(Miss::Upstream(ConnectFailure::TimedOut)),
    }
}

async fn open(caller: &Watched, endpoint: &Endpoint) -> io::Result<(AsyncFd<Socket>, Vec<u8>)> {
    let origin = match (caller.pool.policy.source, caller.client.address) {
        (Source::Address(ip), _) => Origin::Own(ip),
        (Source::Client, Some(client)) => Origin::Foreign(client.ip()),
        (Source::System | Source::Client, _) => Origin::System,
    };
    let mut prefixed = proxy_header(caller);
    let first: &[u8] = if caller.postgres_tls {
        prefixed.extend_from_slice(&postgres::SSL_REQUEST);
        &prefixed
    } else if prefixed.is_empty() {
        &caller.early
    } else {
        prefixed.extend_from_slice(&caller.early);
        &prefixed
    };

    let socket = outbound::begin(endpoint, origin, !first.is_empty())?;
    // To a near upstream the handshake is already over, and a write both shows and uses that.
    let at_once = match first.is_empty() {
        true => Err(Errno::AGAIN),
        false => stream::send(&socket, first),
    };
    let (socket, sent) = match at_once {
        Ok(sent) => (raw::watch(socket)?, sent),
        Err(Errno::AGAIN | Errno::NOTCONN) => {
            let socket = raw::watch(socket)?;
            outbound::established(&socket).await?;
            let sent = match first.is_empty() {
                true => 0,
                false => stream::send(socket.get_ref(), first)?,
            };
            (socket, sent)
        }
        Err(error) => return Err(error.into()),
    };
    if !caller.postgres_tls {
        return Ok((socket, first[sent..].to_vec()));
    }
    let mut answer = [0];
    stream::when_readable(&socket, |socket| stream::receive(socket, &mut answer)).await?;
    match &answer {
        b"S" => Ok((socket, caller.early.clone())),
        _ => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "it declined TLS",
        )),
    }
}

/// Empty unless the pool sends one.
fn proxy_header(caller: &Watched) -> Vec<u8> {
    let Some(version) = caller.pool.policy.send_proxy else {
        return Vec::new();
    };
    let local = || caller.socket.get_ref().local_addr().ok()?.as_socket();
    let destination = caller
        .destination
        .or_else(|| local().map(inbound::unmapped));
    let both = caller.client.address.zip(destination);
    let addresses = both.map(|(source, destination)| Addresses {
        source,
        destination,
    });
    proxy::encode(
        version,
        addresses,
        caller.client.server_name.as_deref().map(Key::as_bytes),
    )
}
