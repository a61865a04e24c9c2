//! How the control socket and the HTTP endpoints talk to the driver.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::http_access::HttpAccess;
use super::status::{Status, Totals};
use crate::control::{Declined, Phase, Rejection, RequestId};
use crate::pool::Snapshot;
use crate::proxy::{self, Filter, Matches, Shared};
use crate::state::{Store, Stored};

/// How long a command waits for `state_dir`.
const DISK_WAIT: Duration = Duration::from_secs(10);

/// The `changes` of a reload that found the file running already.
pub const NO_CHANGES: &str = "none";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "kebab-case")]
pub enum Reloaded {
    /// `moved` is the estimated share of keys with a new owner, in the pool where it is largest.
    Applied {
        changes: String,
        moved: f64,
        /// Settings in the file that differ from those running, and that no reload can apply.
        #[serde(default)]
        restart_needed: Vec<String>,
    },
    Rejected(Rejection),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upgraded {
    pub pid: u32,
    pub version: String,
    pub connections: u64,
    /// Left to end in the old process, because the two share no connection format.
    pub draining: u64,
}

/// Where some keys go right now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Placements {
    pub pool: String,
    /// For each key, upstreams in failover order. Empty where none would take it.
    pub orders: Vec<Vec<String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Which {
    /// May be left out where there is one pool.
    pub pool: Option<String>,
    /// As typed; they are normalised here.
    pub keys: Vec<String>,
    /// Upstreams to take as down.
    pub down: Vec<String>,
    /// The longest order wanted.
    pub depth: usize,
}

pub(super) type Reply<T> = oneshot::Sender<Result<T, Declined>>;

pub(super) enum Request {
    Phase(Reply<Phase>),
    Status(Reply<Status>),
    Totals(Reply<Totals>),
    Which(Which, Reply<Placements>),
    Reload(Reply<Reloaded>),
    Upgrade(Reply<Upgraded>),
    SetDrained {
        pool: Option<String>,
        upstream: String,
        drained: bool,
        reply: Reply<Vec<String>>,
    },
    CheckNow {
        pool: Option<String>,
        upstream: String,
        reply: Reply<Vec<String>>,
    },
    Stored(Reply<Stored>),
}

/// The requests that the controller has yet to answer.
#[derive(Default)]
pub(super) struct Replies {
    pub reloads: Owed<Reloaded>,
    pub upgrades: Owed<Upgraded>,
    /// Those about one upstream.
    pub upstreams: Owed<Vec<String>>,
}

pub(super) struct Owed<T>(HashMap<RequestId, Reply<T>>);

impl Replies {
    pub fn decline(&mut self, request: RequestId, declined: Declined) {
        if let Some(reply) = self.reloads.0.remove(&request) {
            let _ = reply.send(Err(declined));
        } else if let Some(reply) = self.upstreams.0.remove(&request) {
            let _ = reply.send(Err(declined));
        }
    }
}

impl<T> Default for Owed<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> Owed<T> {
    pub fn add(&mut self, reply: Reply<T>) -> RequestId {
        static ISSUED: AtomicU64 = AtomicU64::new(0);
        let id = RequestId(ISSUED.fetch_add(1, Relaxed));
        self.0.insert(id, reply);
        id
    }

    pub fn take(&mut self, requests: impl IntoIterator<Item = RequestId>) -> Vec<Reply<T>> {
        let requests = requests.into_iter();
        requests.filter_map(|id| self.0.remove(&id)).collect()
    }
}

#[derive(Clone)]
pub struct Handle {
    pub store: Store,
    pub(super) requests: mpsc::UnboundedSender<Request>,
    pub(super) shared: Arc<Shared>,
    pub(super) replies_owed: TaskTracker,
    pub(super) http_access: Arc<ArcSwap<HttpAccess>>,
}

impl Handle {
    /// Answers only while the driver and every worker are responsive.
    pub async fn phase(&self) -> Result<Phase, Declined> {
        self.ask(Request::Phase).await
    }

    pub async fn status(&self) -> Result<Status, Declined> {
        self.ask(Request::Status).await
    }

    /// Much cheaper than a status.
    pub async fn totals(&self) -> Result<Totals, Declined> {
        self.ask(Request::Totals).await
    }

    /// That of the latest file that was accepted.
    pub fn http_access(&self) -> Arc<HttpAccess> {
        self.http_access.load_full()
    }

    pub async fn which(&self, which: Which) -> Result<Placements, Declined> {
        self.ask(|reply| Request::Which(which, reply)).await
    }

    pub async fn reload(&self) -> Result<Reloaded, Declined> {
        self.ask(Request::Reload).await
    }

    pub async fn upgrade(&self) -> Result<Upgraded, Declined> {
        self.ask(Request::Upgrade).await
    }

    /// Drains or enables `upstream` in `pool`, or in every pool that has it. Returns those pools.
    pub async fn set_drained(
        &self,
        pool: Option<String>,
        upstream: String,
        drained: bool,
    ) -> Result<Vec<String>, Declined> {
        self.ask(|reply| Request::SetDrained {
            pool,
            upstream,
            drained,
            reply,
        })
        .await
    }

    /// Has `upstream` checked at once. Returns the pools in which it has checks.
    pub async fn check_now(
        &self,
        pool: Option<String>,
        upstream: String,
    ) -> Result<Vec<String>, Declined> {
        self.ask(|reply| Request::CheckNow {
            pool,
            upstream,
            reply,
        })
        .await
    }

    /// Waits until all that has happened so far is in `state_dir`, or cannot be.
    pub async fn stored(&self) -> Stored {
        match tokio::time::timeout(DISK_WAIT, self.ask(Request::Stored)).await {
            Ok(stored) => stored.unwrap_or_else(|declined| Stored::Failed(declined.0)),
            Err(_) => Stored::Failed("the disk of `state_dir` does not answer".into()),
        }
    }

    pub async fn connections(&self, filter: Filter) -> Matches {
        proxy::find_connections(&self.shared, filter, false).await
    }

    /// Resets the connections that match, and returns them.
    pub async fn close(&self, filter: Filter) -> Matches {
        proxy::find_connections(&self.shared, filter, true).await
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.shared.snapshot.load_full()
    }

    /// Holds up the process's exit, for a second at most, so that a reply gets written. A server
    /// holds one too: told to stop from another thread, it may yet accept one more request.
    pub fn delay_exit(&self) -> TaskTrackerToken {
        self.replies_owed.token()
    }

    async fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, Declined> {
        let (reply, answer) = oneshot::channel();
        // A failed send drops `reply`, which ends the wait below.
        let _ = self.requests.send(request(reply));
        let gone = |_| Declined("the balancer is stopping".into());
        answer.await.map_err(gone)?
    }
}
