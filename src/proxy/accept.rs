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
use super::worker::Worker;
use super::{account, setup};
use crate::net::poller::next_turn;
use crate::net::watched::Watched;
use crate::net::{clock, inbound};
use crate::pool::{Admission, Full, ListenerId, ListenerState, Moment, Shortage, Snapshot};

/// A failed `accept` leaves the socket readable, so trying again at once would spin.
const PAUSE: Duration = Duration::from_millis(25);
/// A flood of clients must not hold up those that are connected.
const ACCEPTS_IN_A_TURN: u64 = 8;
/// Bounds the last look at a backlog that clients keep joining.
const LONGEST_BACKLOG: usize = u16::MAX as usize;

pub async fn run(worker: Rc<Worker>, id: ListenerId, socket: Arc<Socket>) {
    let listener = Watched::new(socket.clone());
    let mut in_a_row = 0;
    loop {
        if let Err(error) = poll_fn(|cx| listener.poll_readable(cx)).await {
            account::ran_out(&worker.shared, account::shortage(&error));
            sleep(PAUSE).await;
            continue;
        }
        if in_a_row == ACCEPTS_IN_A_TURN {
            in_a_row = 0;
            next_turn().await;
        }
        in_a_row += 1;
        let snapshot = worker.shared.snapshot.load_full();
        let Some(frontend) = snapshot.frontend(id) else {
            return;
        };
        match frontend.reserve(worker.shared.max_connections.load(Relaxed)) {
            Ok(admission) => match accept_one(&worker, snapshot, admission, &socket) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    in_a_row = 0;
                    listener.clear_readable();
                }
                Err(error) if inbound::is_clients_error(&error) => {}
                Err(error) => {
                    account::ran_out(&worker.shared, account::shortage(&error));
                    evict_oldest(&worker, &worker.shared.snapshot.load(), None);
                    sleep(PAUSE).await;
                }
            },
            Err(_) if !inbound::has_backlog(&socket) => listener.clear_readable(),
            Err(full) => make_room(&worker, &snapshot, &frontend.state, full).await,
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
        let Ok(admission) = frontend.reserve(worker.shared.max_connections.load(Relaxed)) else {
            return;
        };
        if accept_one(worker, snapshot.clone(), admission, socket).is_err() {
            return;
        }
    }
}

fn accept_one(
    worker: &Rc<Worker>,
    snapshot: Arc<Snapshot>,
    admission: Admission,
    socket: &Socket,
) -> io::Result<()> {
    let (socket, peer) = inbound::accept(socket)?;
    admission.listener().accepted.fetch_add(1, Relaxed);
    setup::begin(worker, snapshot, admission, socket, peer);
    Ok(())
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
