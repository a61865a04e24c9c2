//! Runs a relay on a worker: puts it in the table, polls it, and takes it out at its end.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::task::yield_now;

use super::connection::{Connection, ConnectionInfo, DetachedConnection};
use super::relay::{DetachedRelay, Relay, Step};
use super::table::ConnectionKey;
use super::worker::Worker;
use super::{account, fault, timer};
use crate::net::clock;
use crate::pool::Close;

/// Puts a connection in the table, unless connections are going to another process.
pub fn register(worker: &Worker, relay: Relay, info: ConnectionInfo) -> Option<ConnectionKey> {
    if worker.is_handing_over() {
        hand_over(worker, relay, info);
        return None;
    }
    let (table, now) = (&worker.table, info.last_active);
    let key = table.insert(relay, info);
    table.scan_by(timer::next_deadline(&*table.get(key)?, now));
    Some(key)
}

/// Carries on with a relay that another worker or process began.
pub fn resume(worker: &Rc<Worker>, detached: DetachedRelay, info: ConnectionInfo) {
    match detached.resume() {
        Ok(relay) => {
            if let Some(key) = register(worker, relay, info) {
                let worker = worker.clone();
                tokio::task::spawn_local(async move { run(&worker, key).await });
            }
        }
        Err(error) => close_unwatched(worker, info, &error),
    }
}

pub fn hand_over_all(worker: &Worker) {
    for key in worker.table.keys_where(|_| true) {
        if let Some(Connection { relay, info, .. }) = worker.table.remove(key) {
            hand_over(worker, relay, info);
        }
    }
}

fn hand_over(worker: &Worker, relay: Relay, info: ConnectionInfo) {
    worker.hand_over(DetachedConnection::Relay(Box::new((relay.detach(), info))));
}

/// Relays until the connection ends or leaves the table.
pub async fn run(worker: &Worker, key: ConnectionKey) {
    // Unlike waking itself, yielding lets the runtime look for other ready sockets first.
    while poll_fn(|cx| poll(worker, key, cx)).await {
        yield_now().await;
    }
}

/// Ready with whether there is more to do after others have had their turn.
fn poll(worker: &Worker, key: ConnectionKey, cx: &mut Context<'_>) -> Poll<bool> {
    let step = fault::contain(&worker.shared, || {
        let connection = &mut *worker.table.get(key)?;
        fault::inject("relay");
        let mut buffers = worker.buffers.borrow_mut();
        let (step, work) = connection.relay.poll(cx, &mut buffers);
        account::transferred(&mut connection.info, work.read);
        connection.flushing = step == Step::Flushing;
        let now = clock::now();
        if work.progressed {
            connection.note_activity(now);
        }
        if work.changed || connection.flushing {
            worker.table.scan_by(timer::next_deadline(connection, now));
        }
        if work.spliced {
            worker.table.scan_by(buffers.pipes.touch(now));
        }
        match step {
            // The task is running, so taking the connection out of the table need not wake it.
            Step::Over(_) | Step::Rewatch => connection.task = None,
            _ => _ = connection.task.get_or_insert_with(|| cx.waker().clone()),
        }
        Some(step)
    });
    match step.unwrap_or(Some(Step::Over(Close::Panic))) {
        Some(Step::Waiting | Step::Flushing) => Poll::Pending,
        Some(Step::Yield) => Poll::Ready(true),
        Some(Step::Rewatch) => Poll::Ready(rewatch(worker, key)),
        Some(Step::Over(reason)) => {
            worker.close(key, reason);
            Poll::Ready(false)
        }
        None => Poll::Ready(false),
    }
}

/// Returns whether the connection is still in the table.
#[cold]
fn rewatch(worker: &Worker, key: ConnectionKey) -> bool {
    let Some(mut connection) = worker.table.remove(key) else {
        return false;
    };
    match connection.relay.rewatch() {
        Ok(relay) => {
            connection.relay = relay;
            worker.table.put_back(key, connection);
            true
        }
        Err(error) => {
            close_unwatched(worker, connection.info, &error);
            false
        }
    }
}

fn close_unwatched(worker: &Worker, info: ConnectionInfo, error: &io::Error) {
    account::ran_out(&worker.shared, account::shortage(error));
    account::closed(&worker.shared, info, Close::Shutdown);
}
