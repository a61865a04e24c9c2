//! What goes into the controller, and what comes out.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::answer::{LookupFailure, Resolution};
use super::lookups::{Lookup, LookupId};
use super::probe::{Probe, ProbeId, Verdict};
use super::records::State;
use super::saved::Save;
use crate::config::{self, Config, Diagnostic};
use crate::pool::{AddressId, ClientFailure, Moment, Pool, PoolId, Snapshot};

/// Stands for an operator's command that awaits its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestId(pub u64);

/// The bytes of the config file, or why they cannot be read.
pub type Content = Result<Vec<u8>, Diagnostic>;

pub enum Event {
    /// A save of the file has finished.
    Saved(Content),
    /// `ringlb reload`, or SIGHUP.
    Reload(Option<RequestId>),
    /// The outcome of [`Effect::Load`].
    Loaded(Result<Load, Rejection>, Option<RequestId>),
    Probed(ProbeId, Verdict),
    Resolved {
        lookup: LookupId,
        outcome: Result<Resolution, LookupFailure>,
        /// Those of its addresses that are the balancer's own listeners.
        own: Vec<SocketAddr>,
    },
    ClientFailed(AddressId, ClientFailure),
    /// Drains or enables an upstream in one pool, or in every pool that has it.
    SetDrained {
        pool: Option<String>,
        upstream: String,
        drained: bool,
        request: RequestId,
    },
    /// Checks an upstream at once, in one pool or in every pool that has it.
    CheckNow {
        pool: Option<String>,
        upstream: String,
        request: RequestId,
    },
    /// SIGTERM or SIGINT.
    Stop,
    /// `ringlb upgrade`, or SIGUSR2.
    Upgrade(Option<RequestId>),
    /// The new process has accepted the file and warmed it.
    SuccessorReady,
    UpgradeFailed(String),
    /// The new process has the listeners, and the connections unless it cannot read their format.
    HandedOver {
        connections: bool,
    },
    /// This is the new process, and the old one has committed. It may say what it knew by then.
    TookOver {
        state: Option<State>,
        /// Those of its addresses that are the balancer's own listeners.
        own: Vec<SocketAddr>,
    },
    /// The old process has sent all that it had.
    PredecessorGone,
}

/// A file that is valid, and whose sockets are bound.
pub struct Load {
    pub config: Arc<Config>,
    /// The address of each listener of the file, as bound.
    pub listeners: Vec<String>,
    /// Those of the addresses known from DNS that are these listeners.
    pub own: HashSet<SocketAddr>,
}

/// They are to be carried out in order.
pub enum Effect {
    Publish(Arc<Snapshot>),
    /// Has each open connection of these pools reviewed, and closed if [`Pool::review`] says so.
    Review(Vec<PoolId>),
    /// Has open connections counted towards per-client limits, one of which is new.
    CountClients,
    Probe(Probe),
    CancelProbe(ProbeId),
    LookUp(Lookup),
    CancelLookup(LookupId),
    /// Parses this content, or else the file as it is now, and answers with [`Event::Loaded`].
    Load(Option<Content>, Option<RequestId>),
    /// The latest file is in effect.
    Reloaded(Reloaded, Vec<RequestId>),
    Rejected(Rejection, Option<RequestId>),
    /// What `state_dir` is to hold from now on. `None`: this process writes there no more.
    Save(Option<Save>),
    /// The pools in which the upstream was drained, enabled, or is being checked.
    Done(Vec<String>, RequestId),
    Decline(Declined, RequestId),
    Log(Notice),
    /// The first checks are over. A new process now takes over from the old one.
    Warm,
    /// The balancer is in service.
    Ready,
    Stopping,
    /// Stops taking clients, for good.
    CloseListeners,
    Exit,
    /// A second signal: exit without waiting for connections.
    Abort,
    UpgradeRefused(&'static str, Option<RequestId>),
    StartSuccessor(State),
    /// Sends the new process the connections, and what is known by now.
    HandOver(State, Option<RequestId>),
    /// Ends the new process, if there is one, and says why.
    UpgradeFailed(String, Option<RequestId>),
}

pub struct Reloaded {
    /// One line for each difference from the file that was last in effect.
    pub changes: Vec<String>,
    /// Each pool that stayed, before and after.
    pub pools: Vec<(Arc<Pool>, Arc<Pool>)>,
    pub restart_needed: Vec<RestartNeeded>,
}

/// A setting in the file that differs from the running one, and that no reload can apply.
pub struct RestartNeeded {
    pub setting: &'static str,
    pub just_changed: bool,
}

/// Something for the log.
pub enum Notice {
    /// `before` is `None` for a pool that is new.
    PoolChanged {
        before: Option<Arc<Pool>>,
        after: Arc<Pool>,
        /// What changed before this is in the log of an earlier process.
        since: Moment,
    },
    PoolReady(Arc<Pool>),
    /// An upstream went down and left its pool between two snapshots.
    LeftDown {
        pool: Arc<str>,
        upstream: Arc<str>,
        reason: Arc<str>,
    },
    MembersRejected {
        pool: Arc<str>,
        reason: String,
    },
    LookupFailed {
        name: String,
        reason: String,
    },
    LookupRecovered {
        name: String,
    },
    CheckNotMade {
        pool: String,
        upstream: Arc<str>,
        reason: String,
    },
    Drain {
        pool: Arc<str>,
        upstream: Arc<str>,
        change: DrainChange,
    },
    DrainsRestored {
        pool: Arc<str>,
        upstreams: Vec<Arc<str>>,
    },
    Stopping {
        delay: Duration,
    },
}

#[derive(Clone, Copy)]
pub enum DrainChange {
    /// With how many of the pool's upstreams are now up and in service.
    Drained(usize),
    Enabled(usize),
    /// The upstream has left the pool.
    Ended,
}

/// Why a request was not carried out, in words for the operator.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{0}")]
pub struct Declined(pub String);

impl Declined {
    pub fn unknown<'a>(kind: &str, name: &str, known: impl Iterator<Item = &'a str>) -> Self {
        Self(match config::suggest(name, known) {
            Some(near) => format!("no {kind} is named `{name}`, did you mean `{near}`?"),
            None => format!("no {kind} is named `{name}`"),
        })
    }
}

/// Why the file on disk is not the running one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejection {
    /// Where the first mistake is: `file:line:column`, or the file alone.
    pub at: String,
    pub reason: String,
    /// The place and the reason of each further mistake.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub others: Vec<String>,
    /// The whole message, with the offending text.
    pub diagnostic: String,
}

impl From<Diagnostic> for Rejection {
    fn from(diagnostic: Diagnostic) -> Self {
        Self {
            at: diagnostic.at(),
            reason: diagnostic.reason().to_owned(),
            others: diagnostic.others().to_vec(),
            diagnostic: diagnostic.to_string(),
        }
    }
}

/// A setting that reads well, but that cannot be honoured here and now.
#[derive(Debug)]
pub struct Unusable {
    /// The keys and list positions that lead to it from the top of the file.
    pub setting: Vec<String>,
    pub reason: String,
}

impl Unusable {
    /// `setting` is within the pool, with dots between its keys.
    pub fn in_pool(pool: &str, setting: &str, reason: impl std::fmt::Display) -> Self {
        let keys = ["pool", pool].into_iter().chain(setting.split('.'));
        Self {
            setting: keys.map(Into::into).collect(),
            reason: format!("pool `{pool}`: {reason}"),
        }
    }
}
