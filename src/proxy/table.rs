//! A worker's relayed connections, and the one timer that serves them all.
//!
//! A connection's task only polls its seat. The connection itself stays in the table, where
//! timeouts, rebalancing and an upgrade can reach it between any two system calls.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use slab::Slab;
use tokio::sync::Notify;
use tokio::task::yield_now;

use super::connection::Connection;
use super::relay::{Halted, Relay, Step};
use super::worker::Worker;
use super::{Ledger, Parcel, account, fault};
use crate::net::clock;
use crate::pool::{Close, Moment, UpstreamState};

/// Seats visited between chances for traffic to run.
const STRIDE: usize = 256;

pub struct Table {
    seats: RefCell<Slab<Connection>>,
    issued: Cell<u32>,
    next_round: Cell<Moment>,
    brought_forward: Notify,
}

/// Where a connection is. The serial tells it from a later one in the same place.
#[derive(Clone, Copy)]
pub struct Seat {
    index: u32,
    serial: u32,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            seats: RefCell::default(),
            issued: Cell::new(0),
            next_round: Cell::new(Moment::NEVER),
            brought_forward: Notify::new(),
        }
    }
}

impl Table {
    fn visit_by(&self, moment: Moment) {
        if moment < self.next_round.get() {
            self.next_round.set(moment);
            self.brought_forward.notify_one();
        }
    }

    /// Calls `visit` on each connection, and closes those for which it gives a reason.
    async fn walk(
        &self,
        worker: &Worker,
        mut visit: impl FnMut(Seat, &mut Connection) -> Option<Close>,
    ) {
        let end = self.seats.borrow().capacity();
        for index in 0..end {
            if index % STRIDE == STRIDE - 1 {
                yield_now().await;
            }
            let verdict = self
                .seats
                .borrow_mut()
                .get_mut(index)
                .and_then(|connection| {
                    let (index, serial) = (index as u32, connection.serial);
                    visit(Seat { index, serial }, connection)
                });
            if let Some(reason) = verdict {
                close(worker, index, reason);
            }
        }
    }
}

/// Seats a connection, unless connections are going to another process.
pub fn seat(worker: &Worker, relay: Relay, ledger: Ledger) -> Option<Seat> {
    if worker.is_handing_over() {
        worker.hand_over(Parcel::Relay(Box::new((relay.halt(), ledger))));
        return None;
    }
    let table = &worker.table;
    let serial = table.issued.replace(table.issued.get().wrapping_add(1));
    let connection = Connection::new(relay, ledger, serial);
    table.visit_by(connection.next_visit(connection.ledger.last_active));
    let index = table.seats.borrow_mut().insert(connection) as u32;
    Some(Seat { index, serial })
}

pub fn resume(worker: &Rc<Worker>, halted: Halted, ledger: Ledger) {
    match halted.resume() {
        Ok(relay) => {
            if let Some(seat) = seat(worker, relay, ledger) {
                let worker = worker.clone();
                tokio::task::spawn_local(async move { drive(&worker, seat).await });
            }
        }
        Err(error) => close_unwatched(worker, ledger, &error),
    }
}

fn close_unwatched(worker: &Worker, ledger: Ledger, error: &io::Error) {
    account::ran_out(&worker.shared, account::shortage(error));
    ledger.close(&worker.shared, Close::Shutdown);
}

/// Relays until the connection ends or leaves the table.
pub async fn drive(worker: &Worker, seat: Seat) {
    // Unlike waking itself, yielding lets the runtime look for other ready sockets first.
    while poll_fn(|cx| poll_seat(worker, seat, cx)).await {
        yield_now().await;
    }
}

/// Ready with whether there is more to do after others have had their turn.
fn poll_seat(worker: &Worker, seat: Seat, cx: &mut Context<'_>) -> Poll<bool> {
    let step = fault::contain(&worker.shared, || {
        let mut seats = worker.table.seats.borrow_mut();
        let connection = seats
            .get_mut(seat.index as usize)
            .filter(|c| c.serial == seat.serial)?;
        fault::inject("relay");
        connection.task.get_or_insert_with(|| cx.waker().clone());
        let mut scratch = worker.scratch.borrow_mut();
        let (step, work) = connection.relay.poll(cx, &mut scratch);
        connection.ledger.count(work.read);
        connection.flushing = step == Step::Flushing;
        let now = clock::now();
        if work.progressed {
            connection.note_activity(now);
        }
        if work.changed || connection.flushing {
            worker.table.visit_by(connection.next_visit(now));
        }
        if work.spliced {
            worker.table.visit_by(scratch.pipes.touch(now));
        }
        Some(step)
    });
    match step.unwrap_or(Some(Step::Over(Close::Panic))) {
        Some(Step::Waiting | Step::Flushing) => Poll::Pending,
        Some(Step::Yield) => Poll::Ready(true),
        Some(Step::Rewatch) => Poll::Ready(rewatch(worker, seat.index as usize)),
        Some(Step::Over(reason)) => {
            // The task is running, so it needs no waking.
            worker.table.seats.borrow_mut()[seat.index as usize].task = None;
            close(worker, seat.index as usize, reason);
            Poll::Ready(false)
        }
        None => Poll::Ready(false),
    }
}

/// Returns whether the connection is still in its seat.
#[cold]
fn rewatch(worker: &Worker, index: usize) -> bool {
    let mut connection = worker.table.seats.borrow_mut().remove(index);
    match connection.relay.rewatch() {
        Ok(relay) => {
            connection.relay = relay;
            let same = worker.table.seats.borrow_mut().insert(connection);
            debug_assert_eq!(same, index, "a slab fills its latest vacancy first");
            true
        }
        Err(error) => {
            close_unwatched(worker, connection.ledger, &error);
            false
        }
    }
}

fn unseat(worker: &Worker, index: usize) -> (Relay, Ledger) {
    let connection = worker.table.seats.borrow_mut().remove(index);
    if let Some(task) = connection.task {
        task.wake();
    }
    (connection.relay, connection.ledger)
}

fn close(worker: &Worker, index: usize, reason: Close) {
    let (relay, ledger) = unseat(worker, index);
    if reason != Close::Finished {
        relay.reset_on_close();
    }
    // Its places are free before a peer can see the end, and so connect again.
    ledger.close(&worker.shared, reason);
    drop(relay);
}

fn indices(worker: &Worker, wanted: impl Fn(&Ledger) -> bool) -> Vec<usize> {
    let seats = worker.table.seats.borrow();
    let found = seats
        .iter()
        .filter(|(_, connection)| wanted(&connection.ledger));
    found.map(|(index, _)| index).collect()
}

pub fn close_where(worker: &Worker, reason: Close, wanted: impl Fn(&Ledger) -> bool) {
    for index in indices(worker, wanted) {
        close(worker, index, reason);
    }
}

pub fn close_on(worker: &Worker, upstreams: &[Arc<UpstreamState>]) {
    let down: HashSet<_> = upstreams.iter().map(Arc::as_ptr).collect();
    let is_down = |ledger: &Ledger| down.contains(&Arc::as_ptr(ledger.lease.upstream()));
    close_where(worker, Close::UpstreamDown, is_down);
}

pub fn hand_over_all(worker: &Worker) {
    for index in indices(worker, |_| true) {
        let (relay, ledger) = unseat(worker, index);
        worker.hand_over(Parcel::Relay(Box::new((relay.halt(), ledger))));
    }
}

/// Gives each misplaced connection of `pool` a time to close. Returns how many there are.
pub async fn plan_moves(worker: &Worker, pool: &str, over: Duration) -> usize {
    let Some(pool) = worker.shared.snapshot.load().pool(pool).cloned() else {
        return 0;
    };
    let (table, mut movers) = (&worker.table, Vec::new());
    let note = |seat, connection: &mut Connection| {
        if connection.is_misplaced(&pool) {
            movers.push(seat);
        }
        None
    };
    table.walk(worker, note).await;

    let (now, mut seats) = (clock::now(), table.seats.borrow_mut());
    // Workers take turns, so that their closes interleave.
    let offset = (worker.index + 1) as f64 / worker.shared.workers() as f64;
    for (rank, seat) in movers.iter().enumerate() {
        if let Some(connection) = seats
            .get_mut(seat.index as usize)
            .filter(|c| c.serial == seat.serial)
        {
            let turn = now.plus(over.mul_f64((rank as f64 + offset) / movers.len() as f64));
            // An earlier time stands, so that frequent reloads cannot put it off for ever.
            connection.ledger.moves_at = connection.ledger.moves_at.min(turn);
            table.visit_by(connection.ledger.moves_at);
        }
    }
    movers.len()
}

/// Walks the table whenever something in it is due.
pub async fn keep_time(worker: Rc<Worker>) {
    let table = &worker.table;
    loop {
        let due = table.next_round.get();
        if due == Moment::NEVER {
            table.brought_forward.notified().await;
            continue;
        }
        if clock::now() < due {
            let wait = due.since(clock::now()).min(Duration::from_secs(3600));
            let _ = tokio::time::timeout(wait, table.brought_forward.notified()).await;
            continue;
        }
        table.next_round.set(Moment::NEVER);
        let (snapshot, now) = (worker.shared.snapshot.load_full(), clock::now());
        let tend = |_, connection: &mut Connection| {
            let verdict = connection.tend(&snapshot, now);
            if verdict.is_none() {
                table.visit_by(connection.next_visit(now));
            }
            verdict
        };
        table.walk(&worker, tend).await;
        drop(snapshot);
        table.visit_by(worker.scratch.borrow_mut().pipes.release_unused(now));

        let seats = {
            let mut seats = table.seats.borrow_mut();
            if seats.len() < seats.capacity() / 8 {
                seats.shrink_to_fit();
            }
            seats.capacity()
        };
        // Resting in proportion keeps the cost of rounds the same for any number of connections.
        tokio::time::sleep(Duration::from_millis(5 + seats as u64 / 100)).await;
    }
}
