//! A worker's loop: in each turn it runs the tasks that can run, waits once, and advances relays.

use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::task::LocalSet;

use super::connection::Connection;
use super::drive::{self, Prompt};
use super::failover;
use super::retry::Decision;
use super::table::ConnectionKey;
use super::worker::Worker;
use crate::net::poller::EVENTS_IN_A_TURN;

/// Returns what `main` does, which runs as one of `tasks`. `None` if it panicked.
pub fn run<T: 'static>(
    worker: &Rc<Worker>,
    tasks: &LocalSet,
    main: impl Future<Output = T> + 'static,
) -> io::Result<Option<T>> {
    // A failover starts its task from outside any other.
    let _entered = tasks.enter();
    let mut running = pin!(tasks.run_until(tasks.spawn_local(main)));
    let (poller, waker) = (&worker.poller, worker.poller.waker());
    let mut ended = Vec::new();
    loop {
        if poller.take_wake_up()
            && let Poll::Ready(outcome) = running.as_mut().poll(&mut Context::from_waker(&waker))
        {
            return Ok(outcome.ok());
        }
        let mut advance = |key, prompt| match drive::advance(worker, key, prompt) {
            Decision::Stay => {}
            Decision::Close(reason) => ended.extend(worker.table.remove(key).zip(Some(reason))),
            Decision::FailOver(cause) => failover::start(worker, key, cause),
        };
        poller.turn(worker.table.has_woken(), |index, serial, events| {
            let (key, side) = ConnectionKey::from_token(index, serial);
            advance(key, Prompt::Socket(side, events));
        })?;
        for (key, alarm) in worker.table.take_woken() {
            advance(key, Prompt::Woken(alarm));
        }
        // Closes in a row find their code in the cache.
        for (Connection { relay, info, .. }, reason) in ended.drain(..) {
            worker.end(relay, info, reason);
        }
        ended.shrink_to(EVENTS_IN_A_TURN);
    }
}
