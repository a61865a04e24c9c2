//! Takes one client through the steps between its accept and its relay.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::client::{Client, Request, RoutedClient};
use super::connection::{ConnectionInfo, DetachedConnection, Timeouts};
use super::dial::{self, Connected};
use super::peek::{Preamble, Reader};
use super::pending::{ClientHandle, PendingClient};
use super::pick::{self, Picked, Tried};
use super::relay::Relay;
use super::table::ConnectionKey;
use super::worker::Worker;
use super::{account, admit, drive, fault, rebalance};
use crate::config::StartTls;
use crate::net::clock::{self, within};
use crate::net::raw;
use crate::net::stream::ResetOnDrop;
use crate::pool::{Admission, Frontend, Lease, Moment, Refusal, Route, Snapshot};

/// Starts the task of a client that has just been accepted.
pub fn begin(
    worker: &Rc<Worker>,
    snapshot: Arc<Snapshot>,
    admission: Admission,
    socket: Socket,
    peer: Option<SocketAddr>,
) {
    let (this, listener) = (worker.clone(), admission.listener().clone());
    let client = worker.pending.insert(Client {
        admission,
        address: peer,
        server_name: None,
        arrived: clock::now(),
    });
    let socket = ResetOnDrop::new(socket);
    let set_up = async move {
        fault::inject("setup");
        match admit_and_peek(&this, snapshot, client, socket).await {
            Ok(pending) => pick_and_dial(&this, pending).await,
            Err(refusal) => {
                account::refused(&listener, refusal);
                None
            }
        }
    };
    spawn(worker, Box::pin(set_up));
}

/// Carries on with a client that another worker or process routed.
pub fn resume(worker: &Rc<Worker>, routed: RoutedClient) {
    let Ok(socket) = watch(worker, routed.socket) else {
        return;
    };
    let pending = PendingClient {
        client: worker.pending.insert(routed.client),
        socket,
        request: routed.request,
    };
    pending.client.mark_admitted();
    let this = worker.clone();
    spawn(
        worker,
        Box::pin(async move { pick_and_dial(&this, pending).await }),
    );
}

/// The set-up is boxed so that its state is gone from the task once the connection relays.
fn spawn(
    worker: &Rc<Worker>,
    mut set_up: Pin<Box<impl Future<Output = Option<ConnectionKey>> + 'static>>,
) {
    let worker = worker.clone();
    tokio::task::spawn_local(async move {
        let step = |cx: &mut std::task::Context| {
            fault::contain(&worker.shared, || set_up.as_mut().poll(cx)).unwrap_or(Poll::Ready(None))
        };
        let key = poll_fn(step).await;
        drop(set_up);
        if let Some(key) = key {
            drive::run(&worker, key).await;
        }
    });
}

fn watch(
    worker: &Worker,
    socket: ResetOnDrop<Socket>,
) -> Result<ResetOnDrop<AsyncFd<Socket>>, Refusal> {
    raw::watch(socket.into_inner())
        .map(ResetOnDrop::new)
        .map_err(|error| {
            account::ran_out(&worker.shared, account::shortage(&error));
            Refusal::ConnectFailed
        })
}

/// Admits the client and finds its pool.
async fn admit_and_peek(
    worker: &Worker,
    mut snapshot: Arc<Snapshot>,
    client: ClientHandle,
    socket: ResetOnDrop<Socket>,
) -> Result<PendingClient, Refusal> {
    let id = client.get().admission.listener().id;
    let frontend = snapshot.frontend(id).ok_or(Refusal::NoRoute)?;
    let mut preamble = Preamble::default();
    if !frontend.trusts(client.get().ip()) {
        preamble.past_proxy_header = true;
        admit::admit(worker, frontend, &client)?;
    }
    preamble.read_arrived(worker, &socket)?;
    let socket = watch(worker, socket)?;

    if !preamble.past_proxy_header || frontend.needs_hello {
        let reader = Reader::new(worker, &frontend.state, &socket, &mut preamble);
        match within(
            frontend.hello_timeout,
            read_preamble(worker, frontend, &client, reader),
        )
        .await
        {
            Some(outcome) => outcome?,
            None if preamble.is_silent() => {}
            None => return Err(Refusal::HelloTimeout),
        }
        // Health and routes may have changed during the wait.
        let latest = worker.shared.snapshot.load();
        if !Arc::ptr_eq(&latest, &snapshot) && latest.frontend(id).is_some() {
            snapshot = latest.clone();
        }
    }

    let frontend = snapshot.frontend(id).ok_or(Refusal::NoRoute)?;
    let route = snapshot.route(
        frontend,
        preamble.server_name.as_deref(),
        &preamble.protocols,
    );
    let (Route::Now(pool) | Route::Later(pool)) = route.ok_or(Refusal::NoRoute)?;
    client.get().server_name = preamble.server_name;
    let request = Request {
        pool: pool.clone(),
        just_routed: matches!(route, Some(Route::Now(_))),
        destination: preamble.addresses.map(|addresses| addresses.destination),
        early: preamble.early,
        postgres_tls: preamble.postgres_tls,
    };
    Ok(PendingClient {
        client,
        socket,
        request,
    })
}

async fn read_preamble(
    worker: &Worker,
    frontend: &Frontend,
    client: &ClientHandle,
    mut reader: Reader<'_>,
) -> Result<(), Refusal> {
    if !reader.preamble.past_proxy_header {
        reader.proxy_header().await?;
        if let Some(addresses) = reader.preamble.addresses {
            client.get().address = Some(addresses.source);
        }
        admit::admit(worker, frontend, client)?;
    }
    if frontend.starttls == Some(StartTls::Postgres) {
        reader.postgres().await?;
    }
    if frontend.needs_hello {
        reader.hello().await?;
    }
    Ok(())
}

/// Tries upstreams until one connects, and then puts the connection in the worker's table.
async fn pick_and_dial(worker: &Worker, mut pending: PendingClient) -> Option<ConnectionKey> {
    let mut tried = Tried::default();
    loop {
        let lease = match pick::next(worker, &mut pending, &tried).await {
            Picked::Target(lease) => lease,
            Picked::Refused(refusal) => {
                account::refused(pending.client.get().admission.listener(), refusal);
                return None;
            }
            Picked::HandOver => {
                worker.hand_over(DetachedConnection::Waiting(Box::new(pending.detach())));
                return None;
            }
        };
        match dial::dial(worker, &pending, &lease, &mut tried).await {
            Some(connected) => return start_relay(worker, pending, lease, connected),
            None => tried.add(&lease),
        }
    }
}

fn start_relay(
    worker: &Worker,
    pending: PendingClient,
    lease: Lease,
    upstream: Connected,
) -> Option<ConnectionKey> {
    let request = pending.request;
    let mut info = ConnectionInfo {
        client: pending.client.into_client(),
        lease,
        moves_at: Moment::NEVER,
        timeouts: Timeouts::of(&request.pool.policy),
        last_active: clock::now(),
        bytes: [0, 0],
    };
    account::transferred(&mut info, [request.early.len(), 0]);
    let relay = Relay::new(
        pending.socket.into_inner(),
        upstream.socket,
        upstream.unsent,
    );
    drive::register(worker, relay, info).filter(|&key| rebalance::review_new(worker, key))
}
