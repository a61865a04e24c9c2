//! Runs a relay on a worker: puts it in the table, polls it, and takes it out at its end.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll};

use tokio::task::yield_now;

use super::connection::{Connection, ConnectionInfo, DetachedConnection};
use super::first_byte::Phase;
use super::relay::{DetachedRelay, Relay, Step};
use super::retry::{self, Cause, Decision};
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
pub fn resume(
    worker: &Worker,
    detached: DetachedRelay,
    info: ConnectionInfo,
) -> Option<ConnectionKey> {
    match detached.resume() {
        Ok(relay) => register(worker, relay, info),
        Err(error) => {
            close_unwatched(worker, info, &error);
            None
        }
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

/// Relays until the connection ends or leaves the table, or its client needs another upstream.
pub async fn run(worker: &Worker, key: ConnectionKey) -> Option<Cause> {
    loop {
        match poll_fn(|cx| poll(worker, key, cx)).await {
            // Unlike waking itself, yielding lets the runtime look for other ready sockets first.
            Next::Yield => yield_now().await,
            Next::Poll => {}
            Next::FailOver(cause) => return Some(cause),
            Next::Stop => return None,
        }
    }
}

enum Next {
    Poll,
    /// Poll again after others have had their turn.
    Yield,
    FailOver(Cause),
    Stop,
}

fn poll(worker: &Worker, key: ConnectionKey, cx: &mut Context<'_>) -> Poll<Next> {
    let polled = fault::contain(&worker.shared, || {
        let connection = &mut *worker.table.get(key)?;
        fault::inject("relay");
        let step = move_bytes(worker, connection, cx);
        let decision = match (step, connection.info.first_byte.alarm.take()) {
            (Step::Over(reason), _) => Decision::Close(reason),
            (Step::EarlyEnd, _) => retry::on_early_end(&worker.shared, connection, clock::now()),
            (_, Some(alarm)) => retry::on_alarm(&worker.shared, connection, alarm),
            (_, None) => Decision::Stay,
        };
        match decision {
            Decision::Stay if step != Step::Rewatch => {
                connection.task.get_or_insert_with(|| cx.waker().clone());
            }
            // The task is running, so taking the connection out of the table need not wake it.
            _ => connection.task = None,
        }
        Some((decision, step))
    });
    Poll::Ready(
        match polled.unwrap_or(Some((Decision::Close(Close::Panic), Step::Waiting))) {
            Some((Decision::Close(reason), _)) => {
                worker.close(key, reason);
                Next::Stop
            }
            Some((Decision::FailOver(cause), _)) => Next::FailOver(cause),
            Some((Decision::Stay, Step::Yield)) => Next::Yield,
            Some((Decision::Stay, Step::EarlyEnd)) => Next::Poll,
            Some((Decision::Stay, Step::Rewatch)) if rewatch(worker, key) => Next::Yield,
            Some((Decision::Stay, Step::Waiting | Step::Flushing)) => return Poll::Pending,
            Some(_) | None => Next::Stop,
        },
    )
}

/// Polls the relay, and counts what it did.
fn move_bytes(worker: &Worker, connection: &mut Connection, cx: &mut Context<'_>) -> Step {
    let Connection { relay, info, .. } = connection;
    let mut buffers = worker.buffers.borrow_mut();
    let (step, work) = relay.poll(cx, &mut buffers, &mut info.first_byte);
    account::transferred(info, work.read);
    let now = clock::now();
    let mut deadline_moved = work.changed || step == Step::Flushing;
    if info.first_byte.phase != Phase::Over {
        if work.read[1] > 0 {
            account::served(&worker.shared, info);
        } else if work.read[0] > 0 {
            deadline_moved |= info.first_byte.start_reply_timeout(now);
        }
    }
    connection.flushing = step == Step::Flushing;
    // How long it was quiet before an early end tells what that end means.
    if work.progressed && (step != Step::EarlyEnd || work.read[0] > 0) {
        connection.note_activity(now);
    }
    if deadline_moved {
        worker.table.scan_by(timer::next_deadline(connection, now));
    }
    if work.spliced {
        worker.table.scan_by(buffers.pipes.touch(now));
    }
    step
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

pub fn close_unwatched(worker: &Worker, info: ConnectionInfo, error: &io::Error) {
    account::ran_out(&worker.shared, account::shortage(error));
    account::closed(&worker.shared, info, Close::Shutdown);
}
