//! The accept step: taking clients from a listening socket, as far as the limits allow.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::Socket;
use tokio::time::{sleep, timeout};

use super::command::Command;
use super::shared::Shared;
use super::worker::Worker;
use super::{account, setup};
use crate::net::poller::{EVENTS_IN_A_TURN, next_turn};
use crate::net::watched::Watched;
use crate::net::{clock, files, inbound};
use crate::pool::{Frontend, Full, ListenerId, ListenerState, Moment, Shortage, Snapshot};

/// A failed `accept` leaves the socket readable, so trying again at once would spin.
const PAUSE: Duration = Duration::from_millis(25);
/// A flood of clients must not hold up those that are connected, and each brings two events or more.
const ACCEPTS_IN_A_TURN: usize = EVENTS_IN_A_TURN / 2;
const WARY_AFTER_SHORTAGE: Duration = Duration::from_secs(60);
/// Bounds the last look at a backlog that clients keep joining.
const LONGEST_BACKLOG: usize = u16::MAX as usize;

/// Why no more clients can be accepted.
enum Stop {
    NoneWaiting,
    Full(Full),
    Failed(io::Error),
}

pub async fn run(worker: Rc<Worker>, id: ListenerId, socket: Arc<Socket>) {
    let listener = Watched::new(socket.clone());
    loop {
        if let Err(error) = poll_fn(|cx| listener.poll_readable(cx)).await {
            account::ran_out(&worker.shared, account::shortage(&error));
            sleep(PAUSE).await;
            continue;
        }
        let snapshot = worker.shared.snapshot.load_full();
        let Some(frontend) = snapshot.frontend(id) else {
            return;
        };
        let waiting = inbound::backlog(&socket);
        let most = batch_size(&worker.shared, waiting.unwrap_or(usize::MAX));
        match take_batch(&worker, &snapshot, frontend, &socket, most) {
            // A later client brings an event of its own.
            Ok(taken) if Some(taken) == waiting => listener.clear_readable(),
            Ok(_) => next_turn().await,
            Err(Stop::NoneWaiting) => listener.clear_readable(),
            Err(Stop::Full(_)) if !inbound::has_backlog(&socket) => listener.clear_readable(),
            Err(Stop::Full(full)) => make_room(&worker, &snapshot, &frontend.state, full).await,
            Err(Stop::Failed(error)) => {
                account::ran_out(&worker.shared, account::shortage(&error));
                evict_oldest(&worker, &snapshot, None);
                sleep(PAUSE).await;
            }
        }
    }
}

/// Serves the clients that have already connected to a listener that is about to close.
pub fn take_backlog(worker: &Rc<Worker>, id: ListenerId, socket: &Socket) {
    let snapshot = worker.shared.snapshot.load_full();
    let Some(frontend) = snapshot.frontend(id) else {
        return;
    };
    for _ in 0..LONGEST_BACKLOG {
        if take_batch(worker, &snapshot, frontend, socket, 1).is_err() {
            return;
        }
    }
}

/// The limit on connections leaves each client a descriptor to dial with. Where that may no longer
/// hold, a batch could take the last ones and serve nobody.
fn batch_size(shared: &Shared, waiting: usize) -> usize {
    let last_shortage = shared.shortages.last_report(Shortage::Descriptors);
    let is_recent = last_shortage.is_some_and(|at| clock::now().since(at) < WARY_AFTER_SHORTAGE);
    match waiting == 1 || is_recent || files::limit() < shared.budget.files {
        true => 1,
        false => waiting.min(ACCEPTS_IN_A_TURN),
    }
}

/// Accepts up to `most` clients and sets them up. Returns how many, if more may follow.
fn take_batch(
    worker: &Rc<Worker>,
    snapshot: &Arc<Snapshot>,
    frontend: &Frontend,
    socket: &Socket,
    most: usize,
) -> Result<usize, Stop> {
    let mut clients = Vec::with_capacity(most);
    let outcome = (0..most).try_for_each(|_| {
        let admission = frontend.reserve(worker.shared.max_connections.load(Relaxed));
        let admission = admission.map_err(Stop::Full)?;
        match inbound::accept(socket) {
            Ok((socket, peer)) => {
                admission.listener().accepted.fetch_add(1, Relaxed);
                clients.push(setup::begin(
                    worker,
                    snapshot.clone(),
                    admission,
                    socket,
                    peer,
                ));
                Ok(())
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(Stop::NoneWaiting),
            Err(error) if inbound::is_clients_error(&error) => Ok(()),
            Err(error) => Err(Stop::Failed(error)),
        }
    });
    let taken = clients.len();
    worker.batch.run(clients);
    match outcome {
        // Set-up may have refused some, and so made room. Look again before reporting a shortage.
        Err(Stop::Full(_) | Stop::Failed(_)) if taken > 0 => Ok(taken),
        outcome => outcome.map(|()| taken),
    }
}

async fn make_room(worker: &Worker, snapshot: &Snapshot, listener: &ListenerState, full: Full) {
    let (gate, scope) = match full {
        Full::Listener => (&listener.gate, Some(listener.id)),
        Full::Process => (&*listener.process, None),
    };
    let open = gate.open();
    let waiter = gate.join_waiters();
    account::ran_out(&worker.shared, Shortage::Places);
    evict_oldest(worker, snapshot, scope);
    if gate.open() >= open {
        // A hello that is too young to evict now may not be after the pause.
        let _ = timeout(PAUSE, waiter.woken()).await;
    }
}

/// Evicts the client that has waited longest for its hello, on any worker. `scope` is the
/// listener that it must belong to, if any. A hello that is not overdue is left alone.
fn evict_oldest(worker: &Worker, snapshot: &Snapshot, scope: Option<ListenerId>) {
    worker.hellos.note_backlog();
    let listeners = snapshot.frontends.iter().map(|frontend| &frontend.state);
    let waits = listeners
        .filter(|state| scope.is_none_or(|id| id == state.id))
        .flat_map(|state| {
            let by_worker = state.oldest_hello.iter().enumerate();
            by_worker.map(|(holder, at)| (Moment(at.load(Relaxed)), holder, state.id))
        });
    if let Some((overdue_at, holder, id)) = waits.min()
        && overdue_at <= clock::now()
    {
        worker.shared.send(holder, Command::Evict(id, overdue_at));
    }
}
