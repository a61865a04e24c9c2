//! The data path: accept, admit, peek, pick, dial, relay, account.
//!
//! Each worker is a thread with a single-threaded runtime, and a connection stays on the worker
//! that accepted it. The control task reaches workers only through the snapshot and [`Command`]s.

mod accept;
mod account;
mod caller;
mod connection;
mod dial;
pub mod fault;
mod hello_line;
mod peek;
mod relay;
mod setup;
mod table;
mod worker;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use arc_swap::ArcSwap;
use socket2::Socket;
use tokio::sync::{mpsc, oneshot};

pub use account::{Ledger, Patience, report_held_back};
pub use caller::{Caller, Client, Unserved};
pub use relay::{Fault, Halted, HaltedSide, Stage};

use crate::net::files::Budget;
use crate::pool::{Gate, ListenerId, Moment, Shortage, Snapshot, Throttles, UpstreamState};

/// What all workers share.
pub struct Shared {
    pub snapshot: ArcSwap<Snapshot>,
    /// Counts every accepted connection.
    pub gate: Arc<Gate>,
    pub budget: Budget,
    pub panics: AtomicU64,
    shortages: Throttles<Shortage>,
    mailboxes: Vec<mpsc::UnboundedSender<Letter>>,
}

pub enum Command {
    Listen(ListenerId, Vec<Arc<Socket>>),
    /// Stops accepting, after taking the clients that are already in the backlog.
    Unlisten(ListenerId),
    /// Makes room by closing the client that has waited longest for its hello, if it has
    /// waited since then. Several workers may ask for the same one.
    Evict(ListenerId, Moment),
    /// Closes the pool's connections whose key has a new owner, spread over this time.
    Rebalance(String, Duration, mpsc::UnboundedSender<usize>),
    /// Closes the connections to these upstreams, which went down.
    Abandon(Arc<[Arc<UpstreamState>]>),
    /// Stops accepting and leaves the backlog alone. With a sender, every connection goes there:
    /// those that relay at once, the others when they have finished the step that they are in.
    Yield(Option<mpsc::UnboundedSender<Parcel>>),
    /// Ends a `Yield`, and carries on with these.
    Adopt(Vec<Parcel>),
    /// Resets every connection and ends the thread.
    Stop,
    /// Shows that the worker is alive.
    Ping,
}

/// A connection that belongs to no worker.
pub enum Parcel {
    Relay(Box<(Halted, Ledger)>),
    /// It has a pool, but no upstream yet.
    Waiting(Box<Caller>),
}

/// The reply is the worker's number of tasks.
type Letter = (Command, Option<oneshot::Sender<usize>>);

/// Counts waits instead of time, so that a process that was suspended does not fail on waking.
async fn answer(mut done: oneshot::Receiver<usize>) -> Option<usize> {
    for _ in 0..30 {
        if let Ok(answer) = tokio::time::timeout(Duration::from_secs(1), &mut done).await {
            return answer.ok();
        }
    }
    None
}

#[derive(Debug, thiserror::Error)]
#[error("a worker thread has died or hangs")]
pub struct WorkerDied;

impl Shared {
    /// Starts the workers.
    pub fn start(workers: usize, budget: Budget) -> io::Result<Arc<Self>> {
        let (mailboxes, inboxes): (_, Vec<_>) =
            (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
        let shared = Arc::new(Self {
            snapshot: ArcSwap::default(),
            gate: Arc::default(),
            budget,
            panics: AtomicU64::new(0),
            shortages: Throttles::default(),
            mailboxes,
        });
        for (index, inbox) in inboxes.into_iter().enumerate() {
            worker::spawn(index, shared.clone(), inbox)?;
        }
        Ok(shared)
    }

    pub fn workers(&self) -> usize {
        self.mailboxes.len()
    }

    /// Gives each worker, by index, a command, and waits until all are carried out. Returns the
    /// number of tasks on all workers.
    pub async fn command(
        &self,
        mut command: impl FnMut(usize) -> Command,
    ) -> Result<usize, WorkerDied> {
        let mut replies = Vec::new();
        for (index, mailbox) in self.mailboxes.iter().enumerate() {
            let (reply, done) = oneshot::channel();
            let _ = mailbox.send((command(index), Some(reply)));
            replies.push(done);
        }
        let mut tasks = 0;
        for done in replies {
            tasks += answer(done).await.ok_or(WorkerDied)?;
        }
        Ok(tasks)
    }

    /// Deals `parcels` out to the workers.
    pub async fn adopt(&self, mut parcels: Vec<Parcel>) -> Result<usize, WorkerDied> {
        let each = parcels.len().div_ceil(self.workers());
        let mut share = || parcels.split_off(parcels.len().saturating_sub(each));
        self.command(|_| Command::Adopt(share())).await
    }
}
