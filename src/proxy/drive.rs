//! Runs a relay on a worker: puts it in the table, and acts on its events.

use std::io;

use super::connection::{Connection, ConnectionInfo, DetachedConnection};
use super::first_byte::{Alarm, Phase};
use super::relay::{Relay, Step, UPSTREAM};
use super::retry::{self, Decision};
use super::table::ConnectionKey;
use super::worker::Worker;
use super::{account, fault, timer};
use crate::net::poller::Events;
use crate::net::{clock, stream};
use crate::pool::Close;

/// Why a relay is looked at.
#[derive(Clone, Copy)]
pub enum Prompt {
    /// Something has happened to the socket of this side.
    Socket(usize, Events),
    /// See [`super::table::ConnectionTable::wake`].
    Woken(Option<Alarm>),
}

/// Puts a connection in the table, unless connections are going to another process.
pub fn register(worker: &Worker, relay: Relay, info: ConnectionInfo) -> Option<ConnectionKey> {
    if worker.is_handing_over() {
        hand_over(worker, relay, info);
        return None;
    }
    let (table, now) = (&worker.table, info.last_active);
    let key = table.insert(relay, info);
    let mut connection = table.get(key)?;
    let keepalive = worker.shared.snapshot.load().keepalive;
    connection.keepalive = keepalive.map(stream::keepalive_seconds);
    table.scan_by(timer::next_deadline(&connection, now));
    if let Err(error) = watch(worker, key, &mut connection) {
        drop(connection);
        worker.close(key, unwatched(worker, &error));
        return None;
    }
    Some(key)
}

/// [`register`] for a relay that has run before, and may have ended in a way that no event repeats.
pub fn resume(worker: &Worker, relay: Relay, info: ConnectionInfo) -> Option<ConnectionKey> {
    register(worker, relay, info).inspect(|&key| worker.table.wake(key, None))
}

pub fn hand_over_all(worker: &Worker) {
    for key in worker.table.keys_where(|_| true) {
        if let Some(Connection { relay, info, .. }) = worker.table.remove(key) {
            hand_over(worker, relay, info);
        }
    }
}

fn hand_over(worker: &Worker, relay: Relay, info: ConnectionInfo) {
    let detached = relay.detach(&worker.poller);
    worker.hand_over(DetachedConnection::Relay(Box::new((detached, info))));
}

/// Moves what bytes it can. The caller carries out the decision.
pub fn advance(worker: &Worker, key: ConnectionKey, prompt: Prompt) -> Decision {
    let decided = fault::contain(&worker.shared, || {
        let Some(mut connection) = worker.table.get(key) else {
            return Decision::Stay;
        };
        fault::inject("relay");
        match decide(worker, &mut connection, prompt) {
            Decision::Stay => match watch(worker, key, &mut connection) {
                Ok(()) => Decision::Stay,
                Err(error) => Decision::Close(unwatched(worker, &error)),
            },
            decision => decision,
        }
    });
    decided.unwrap_or(Decision::Close(Close::Panic))
}

fn decide(worker: &Worker, connection: &mut Connection, prompt: Prompt) -> Decision {
    let (side, events, alarm) = match prompt {
        Prompt::Socket(side, events) => (side, events, None),
        // The upstream's first byte may have come, with its event still behind others.
        Prompt::Woken(alarm @ Some(_)) => (UPSTREAM, Events::IN, alarm),
        Prompt::Woken(None) => (UPSTREAM, Events::empty(), None),
    };
    match (move_bytes(worker, connection, side, events), alarm) {
        (Step::Over(reason), _) => Decision::Close(reason),
        (Step::EarlyEnd, _) => retry::on_early_end(&worker.shared, connection, clock::now()),
        (_, Some(alarm)) => retry::on_alarm(&worker.shared, connection, alarm),
        (_, None) => Decision::Stay,
    }
}

/// Advances the relay, and counts what it did.
fn move_bytes(worker: &Worker, connection: &mut Connection, side: usize, events: Events) -> Step {
    let Connection { relay, info, .. } = connection;
    let mut buffers = worker.buffers.borrow_mut();
    let (step, work) = relay.advance(side, events, &mut buffers, &mut info.first_byte);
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
    let ends_early = connection.info.first_byte.is_waiting() && side == UPSTREAM && work.changed;
    if work.progressed && !ends_early {
        connection.note_activity(now);
    }
    if deadline_moved {
        worker.table.scan_by(timer::next_deadline(connection, now));
    }
    step
}

fn watch(worker: &Worker, key: ConnectionKey, connection: &mut Connection) -> io::Result<()> {
    (connection.relay).watch(&worker.poller, |side| key.token(side))
}

/// A connection that cannot be watched is cut, for this reason.
#[cold]
fn unwatched(worker: &Worker, error: &io::Error) -> Close {
    account::ran_out(&worker.shared, account::shortage(error));
    Close::Shutdown
}
