//! The balancer's answer to `events`.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::control::Declined;
use crate::daemon::handle::Handle;
use crate::logging::{Event, history};

/// Tells this process's cursors from another's. A process id would not, in a container.
static PROCESS: LazyLock<u32> = LazyLock::new(|| RandomState::new().hash_one(()) as u32);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Query {
    pub since: Option<SystemTime>,
    pub pool: Option<String>,
    pub only_failures: bool,
    /// From the last answer. If another process gave that, the answer starts from the beginning.
    pub after: Option<Cursor>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Cursor {
    process: u32,
    added: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    /// Oldest first.
    pub events: Vec<Arc<Event>>,
    pub cursor: Cursor,
    /// Set if neither the running config nor an event has the pool that was asked for.
    pub warning: Option<String>,
    /// The time of the oldest event there is, whatever was asked for.
    pub kept_since: Option<SystemTime>,
    #[serde(default)]
    pub lacks_state_dir: bool,
}

pub(super) fn answer(query: &Query, handle: &Handle) -> Answer {
    let (process, snapshot) = (*PROCESS, handle.snapshot());
    let after = query.after.filter(|cursor| cursor.process == process);
    let (mut events, added) = history().after(after.map_or(0, |cursor| cursor.added));
    events.retain(|event| query.pool.is_none() || event.text("pool") == query.pool.as_deref());
    let pools = || snapshot.pools.iter().map(|pool| &*pool.name);
    let unknown = (query.pool.as_deref())
        .filter(|wanted| events.is_empty() && !pools().any(|name| name == *wanted));
    events.retain(|event| {
        query.since.is_none_or(|since| event.time >= since)
            && (!query.only_failures || event.is_about_failure())
    });
    Answer {
        events,
        cursor: Cursor { process, added },
        warning: unknown.map(|wanted| Declined::unknown("pool", wanted, pools()).0),
        kept_since: history().beginning(),
        lacks_state_dir: !handle.store.has_folder(),
    }
}
