//! What all workers share, and how commands reach them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, mpsc, oneshot};

use super::command::{Command, Message};
use super::connection::DetachedConnection;
use crate::net::files::Budget;
use crate::pool::{AddressId, AddressState, ClientFailure, Gate, Shortage, Snapshot, Throttles};

pub type Failures = mpsc::UnboundedSender<(AddressId, ClientFailure)>;

pub struct Shared {
    pub snapshot: ArcSwap<Snapshot>,
    /// Counts every accepted connection.
    pub gate: Arc<Gate>,
    pub budget: Budget,
    /// The most connections: those of `budget`, less the files that lists and ranges listen on.
    pub max_connections: AtomicUsize,
    pub panics: AtomicU64,
    /// The id of the latest connection. An upgrade hands it on.
    pub last_id: AtomicU64,
    pub(super) shortages: Throttles<Shortage>,
    /// Wakes the clients that wait for the next snapshot.
    pub(super) published: Notify,
    /// Wakes the queued clients, which the next snapshot may route to another pool.
    pub(super) rerouted: Notify,
    failures: Failures,
    /// One for each worker.
    senders: Vec<mpsc::UnboundedSender<Message>>,
}

#[derive(Debug, thiserror::Error)]
#[error("a worker thread has died or hangs")]
pub struct WorkerDied;

impl Shared {
    pub(super) fn new(
        senders: Vec<mpsc::UnboundedSender<Message>>,
        budget: Budget,
        failures: Failures,
    ) -> Self {
        Self {
            snapshot: ArcSwap::default(),
            gate: Arc::default(),
            budget,
            max_connections: budget.connections.into(),
            panics: AtomicU64::new(0),
            last_id: AtomicU64::new(0),
            shortages: Throttles::default(),
            published: Notify::new(),
            rerouted: Notify::new(),
            failures,
            senders,
        }
    }

    pub fn publish(&self, snapshot: Arc<Snapshot>) {
        let before = self.snapshot.swap(snapshot.clone());
        if before.rerouted != snapshot.rerouted {
            self.rerouted.notify_waiters();
        }
        self.published.notify_waiters();
        for pool in &snapshot.pools {
            pool.state.gate.wake();
        }
    }

    /// Has every client that waits for room or for a verdict look again.
    pub fn wake_waiting_clients(&self) {
        self.rerouted.notify_waiters();
        self.published.notify_waiters();
    }

    /// Tells the controller, which decides what it means for the address's health.
    pub(super) fn report_failure(&self, address: &AddressState, failure: ClientFailure) {
        let _ = self.failures.send((address.id, failure));
    }

    pub fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    pub fn workers(&self) -> usize {
        self.senders.len()
    }

    /// Gives one worker a command, and does not wait for it.
    pub(super) fn send(&self, worker: usize, command: Command) {
        let _ = self.senders[worker].send(Message {
            command,
            done: None,
        });
    }

    /// Gives each worker, by index, a command, and waits until all are carried out. Returns the
    /// number of tasks on all workers.
    pub async fn command(
        &self,
        mut command: impl FnMut(usize) -> Command,
    ) -> Result<usize, WorkerDied> {
        let mut replies = Vec::new();
        for (index, sender) in self.senders.iter().enumerate() {
            let (reply, done) = oneshot::channel();
            let _ = sender.send(Message {
                command: command(index),
                done: Some(reply),
            });
            replies.push(done);
        }
        let mut tasks = 0;
        for done in replies {
            tasks += wait_for_reply(done).await.ok_or(WorkerDied)?;
        }
        Ok(tasks)
    }

    /// Spreads `connections` evenly over the workers.
    pub async fn adopt(
        &self,
        mut connections: Vec<DetachedConnection>,
    ) -> Result<usize, WorkerDied> {
        let each = connections.len().div_ceil(self.workers());
        let mut share = || connections.split_off(connections.len().saturating_sub(each));
        self.command(|_| Command::Adopt(share())).await
    }
}

/// Counts waits instead of time, so that a process that was suspended does not fail on waking.
async fn wait_for_reply(mut done: oneshot::Receiver<usize>) -> Option<usize> {
    for _ in 0..30 {
        if let Ok(answer) = tokio::time::timeout(Duration::from_secs(1), &mut done).await {
            return answer.ok();
        }
    }
    None
}
