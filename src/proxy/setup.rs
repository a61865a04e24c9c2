//! One connection's way from its accept to its relay.

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use rustix::io::Errno;
use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::dial::{self, Dialed};
use super::peek::Opening;
use super::relay::Relay;
use super::table::{self, Seat};
use super::worker::Worker;
use super::{Caller, Client, Ledger, Parcel, Patience, Unserved, account, fault};
use crate::config::{StartTls, Timeout};
use crate::net::{clock, raw};
use crate::pool::{Admission, Frontend, Moment, Refusal, Snapshot};

/// A [`Caller`] whose socket this worker watches.
pub type Watched = Caller<Unserved<AsyncFd<Socket>>>;

pub fn begin(
    worker: &Rc<Worker>,
    snapshot: Arc<Snapshot>,
    place: Admission,
    socket: Socket,
    peer: Option<SocketAddr>,
) {
    let (this, listener) = (worker.clone(), place.listener().clone());
    let client = Client {
        place,
        address: peer,
        server_name: None,
        arrived: clock::now(),
    };
    let socket = Unserved::new(socket);
    let set_up = async move {
        fault::inject("setup");
        match identify(&this, snapshot, client, socket).await {
            Ok(caller) => connect(&this, caller).await,
            Err(refusal) => {
                account::refused(&listener, refusal);
                None
            }
        }
    };
    spawn(worker, Box::pin(set_up));
}

/// Carries on with a client that another worker or process identified.
pub fn resume(worker: &Rc<Worker>, caller: Caller) {
    let this = worker.clone();
    if let Ok(caller) = caller.try_map_socket(|socket| watch(worker, socket)) {
        spawn(
            worker,
            Box::pin(async move { connect(&this, caller).await }),
        );
    }
}

/// The set-up is boxed so that its state is gone from the task once the connection relays.
fn spawn(worker: &Rc<Worker>, mut set_up: Pin<Box<impl Future<Output = Option<Seat>> + 'static>>) {
    let worker = worker.clone();
    tokio::task::spawn_local(async move {
        let step = |cx: &mut std::task::Context| {
            fault::contain(&worker.shared, || set_up.as_mut().poll(cx)).unwrap_or(Poll::Ready(None))
        };
        let seat = poll_fn(step).await;
        drop(set_up);
        if let Some(seat) = seat {
            table::drive(&worker, seat).await;
        }
    });
}

fn watch(worker: &Worker, socket: Unserved<Socket>) -> Result<Unserved<AsyncFd<Socket>>, Refusal> {
    raw::watch(socket.into_inner())
        .map(Unserved::new)
        .map_err(|error| {
            account::ran_out(&worker.shared, account::shortage(&error));
            Refusal::ConnectFailed
        })
}

/// Admits the client and finds its pool.
async fn identify(
    worker: &Worker,
    mut snapshot: Arc<Snapshot>,
    mut client: Client,
    socket: Unserved<Socket>,
) -> Result<Watched, Refusal> {
    let id = client.place.listener().id;
    let frontend = snapshot.frontend(id).ok_or(Refusal::NoRoute)?;
    let mut opening = Opening::default();
    if !frontend.trusts(client.ip()) {
        opening.identified = true;
        let ip = client.ip();
        frontend.admit(&mut client.place, ip, client.arrived)?;
    }
    if opening
        .read_now(worker, &socket)
        .is_err_and(|error| error != Errno::AGAIN)
    {
        return Err(Refusal::ClientLeft);
    }
    let socket = watch(worker, socket)?;

    if !opening.identified || frontend.needs_hello {
        let heard = tokio::select! {
            biased;
            heard = within(frontend.hello_timeout, listen(worker, frontend, &socket, &mut client, &mut opening)) => heard,
            () = worker.hellos.stand(&frontend.state, worker.index) => Some(Err(Refusal::HelloEvicted)),
        };
        match heard {
            Some(outcome) => outcome?,
            None if opening.is_silent() => {}
            None => return Err(Refusal::HelloTimeout),
        }
        // Health and routes may have changed during the wait.
        let latest = worker.shared.snapshot.load();
        if !Arc::ptr_eq(&latest, &snapshot) && latest.frontend(id).is_some() {
            snapshot = latest.clone();
        }
    }

    let frontend = snapshot.frontend(id).ok_or(Refusal::NoRoute)?;
    let pool = frontend.route(opening.server_name.as_deref(), &opening.protocols);
    client.server_name = opening.server_name;
    Ok(Caller {
        pool: snapshot.pools[pool.ok_or(Refusal::NoRoute)?].clone(),
        socket,
        client,
        destination: opening.addresses.map(|addresses| addresses.destination),
        early: opening.early,
        postgres_tls: opening.postgres_tls,
    })
}

async fn listen(
    worker: &Worker,
    frontend: &Frontend,
    socket: &AsyncFd<Socket>,
    client: &mut Client,
    opening: &mut Opening,
) -> Result<(), Refusal> {
    if !opening.identified {
        opening.proxy_header(worker, socket).await?;
        client.address = opening.addresses.map(|a| a.source).or(client.address);
        let ip = client.ip();
        frontend.admit(&mut client.place, ip, clock::now())?;
    }
    if frontend.starttls == Some(StartTls::Postgres) {
        opening.postgres(worker, socket).await?;
    }
    if frontend.needs_hello {
        opening.hello(worker, socket).await?;
    }
    Ok(())
}

/// Gets the client an upstream, and a seat in the worker's table.
async fn connect(worker: &Worker, mut caller: Watched) -> Option<Seat> {
    let link = match dial::dial(worker, &mut caller).await {
        Dialed::Linked(link) => link,
        Dialed::Refused(refusal) => {
            account::refused(caller.client.place.listener(), refusal);
            return None;
        }
        Dialed::HandOver => {
            let release = |socket: Unserved<AsyncFd<Socket>>| {
                Ok::<_, Infallible>(Unserved::new(socket.into_inner().into_inner()))
            };
            let Ok(caller) = caller.try_map_socket(release);
            worker.hand_over(Parcel::Waiting(Box::new(caller)));
            return None;
        }
    };
    let mut ledger = Ledger {
        client: caller.client,
        lease: link.lease,
        displaced: link.displaced,
        moves_at: Moment::NEVER,
        patience: Patience::of(&caller.pool.policy),
        last_active: clock::now(),
        bytes: [0, 0],
    };
    ledger.count([caller.early.len(), 0]);
    let relay = Relay::new(caller.socket.into_inner(), link.socket, link.unsent);
    table::seat(worker, relay, ledger)
}

/// `None` if the time ran out. Work that never has to wait costs no timer.
pub async fn within<T>(limit: Timeout, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    if let Poll::Ready(outcome) = poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await {
        return Some(outcome);
    }
    match limit {
        Some(limit) => Box::pin(tokio::time::timeout(limit, work)).await.ok(),
        None => Some(work.await),
    }
}
