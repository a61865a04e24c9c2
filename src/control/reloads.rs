//! The reload that is on its way into effect, and the record of those before it.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use super::event::{Content, Effect, Rejection, Reloaded, RequestId, RestartNeeded};
use crate::config::{self, Config};
use crate::pool::Snapshot;

pub struct Reloads {
    pub applied: u64,
    pub rejected: u64,
    pub rejection: Option<Rejection>,
    /// The file changed while it could not be applied.
    pub owed: bool,
    /// Loads that the driver has been asked for, and has not reported.
    asked: usize,
    pending: Option<Pending>,
    /// What no reload can change, as the file had it at start.
    workers: Option<NonZeroUsize>,
    socket: Option<PathBuf>,
}

/// A load that comes before the last is in effect joins it, and the two are reported as one.
struct Pending {
    /// As they were when a file was last wholly in effect.
    config: Arc<Config>,
    snapshot: Arc<Snapshot>,
    requests: Vec<RequestId>,
}

impl Reloads {
    pub fn new(config: &Config) -> Self {
        Self {
            applied: 0,
            rejected: 0,
            rejection: None,
            owed: false,
            asked: 0,
            pending: None,
            workers: config.workers,
            socket: config.admin.socket.clone(),
        }
    }

    pub fn is_pending(&self) -> bool {
        self.asked > 0 || self.pending.is_some()
    }

    pub fn ask(&mut self, content: Option<Content>, request: Option<RequestId>) -> Effect {
        self.asked += 1;
        Effect::Load(content, request)
    }

    /// `config` and `snapshot` are those that the new file replaces.
    pub fn begin(
        &mut self,
        config: &Arc<Config>,
        snapshot: &Arc<Snapshot>,
        request: Option<RequestId>,
    ) {
        self.asked -= 1;
        self.rejection = None;
        let pending = self.pending.get_or_insert_with(|| Pending {
            config: config.clone(),
            snapshot: snapshot.clone(),
            requests: Vec::new(),
        });
        pending.requests.extend(request);
    }

    pub fn reject(&mut self, rejection: Rejection, request: Option<RequestId>) -> Effect {
        self.asked -= 1;
        self.rejected += 1;
        self.rejection = Some(rejection.clone());
        Effect::Rejected(rejection, request)
    }

    pub fn finish(&mut self, new: &Config, snapshot: &Snapshot) -> Option<Effect> {
        let pending = self.pending.take()?;
        let old = &pending.config;
        self.applied += 1;
        let fixed = |setting, differs: bool, just_changed| {
            differs.then_some(RestartNeeded {
                setting,
                just_changed,
            })
        };
        let socket = &new.admin.socket;
        let restart_needed = [
            fixed(
                "workers",
                new.workers != self.workers,
                new.workers != old.workers,
            ),
            fixed(
                "admin.socket",
                *socket != self.socket,
                *socket != old.admin.socket,
            ),
        ];
        let pools = snapshot.pools.iter().filter_map(|after| {
            let before = pending.snapshot.pool(after.state.id)?;
            Some((before.clone(), after.clone()))
        });
        let reloaded = Reloaded {
            changes: config::changes(old, new),
            pools: pools.collect(),
            restart_needed: restart_needed.into_iter().flatten().collect(),
        };
        Some(Effect::Reloaded(reloaded, pending.requests))
    }
}
