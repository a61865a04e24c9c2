//! The new process's side of an upgrade.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::Pid;

use super::inputs::{Input, Inputs};
use super::listeners::ControlSocket;
use super::options::Error;
use super::socket_path;
use super::sockets::{Bound, Sockets};
use crate::control::State;
use crate::proxy::Shared;
use crate::upgrade::connections::Arrival;
use crate::upgrade::totals::{self, Totals};
use crate::upgrade::{Commit, Inheritance, Predecessor};

#[derive(Default)]
pub struct TakeOver {
    pending: Option<Pending>,
    /// The old process's totals, as far as they are in this one's counters.
    counted: Totals,
}

struct Pending {
    predecessor: Predecessor,
    control_socket: PathBuf,
    sends_connections: bool,
    /// The listeners of this process's file, which replace the old one's after the commit.
    bound: Vec<Bound>,
    commit: Option<Commit>,
}

/// Makes the old process's listeners this one's, and returns its control socket if it has one.
pub fn inherit_sockets(
    inheritance: &mut Inheritance,
    sockets: &mut Sockets,
) -> Option<ControlSocket> {
    let mut descriptors = std::mem::take(&mut inheritance.descriptors).into_iter();
    let listener = descriptors.next()?.into();
    let mut rest = descriptors.map(|descriptor| Arc::new(descriptor.into()));
    for record in &inheritance.offer.listeners {
        let own = rest.by_ref().take(record.sockets).collect();
        sockets
            .bound
            .push(Bound::new(record.label.clone(), own, false));
    }
    sockets
        .activated
        .extend(rest.take(inheritance.offer.activated));
    let path = inheritance.offer.control_socket.clone();
    (!path.as_os_str().is_empty()).then_some(ControlSocket { listener, path })
}

impl TakeOver {
    pub fn new(predecessor: Predecessor, inheritance: Inheritance, bound: Vec<Bound>) -> Self {
        let pending = Pending {
            predecessor,
            sends_connections: inheritance.offer.format.is_some(),
            control_socket: inheritance.offer.control_socket,
            bound,
            commit: None,
        };
        Self {
            pending: Some(pending),
            counted: Totals::new(),
        }
    }

    /// Whether the sockets and their files are still the old process's.
    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    /// The old process, if it started this one as its own child.
    pub fn parent(&self) -> Option<Pid> {
        self.pending.as_ref()?.predecessor.as_parent()
    }

    /// Blocks until the old process commits. Returns what it knew by then, if it says.
    pub fn await_commit(&mut self) -> Result<Option<State>, Error> {
        let Some(pending) = &mut self.pending else {
            return Ok(None);
        };
        match pending.predecessor.await_commit() {
            Ok(commit) => Ok(pending.commit.insert(commit).state.take()),
            Err(error) => {
                pending.predecessor.decline(error.to_string());
                Err(Error::Reported)
            }
        }
    }

    /// The listeners and connections that the commit has made this process's.
    pub fn commit(&mut self, shared: &Shared) -> Option<(Vec<Bound>, Vec<Arrival>)> {
        let pending = self.pending.as_mut()?;
        let (commit, bound) = (pending.commit.take()?, std::mem::take(&mut pending.bound));
        self.add_totals(Some(commit.totals), shared);
        Some((bound, commit.arrivals))
    }

    /// Returns whether the old process has more to send, which comes as [`Input::FollowUp`].
    pub fn finish(
        &mut self,
        config: &Path,
        control_socket: Option<&Path>,
        inputs: &Inputs,
    ) -> bool {
        let Some(pending) = self.pending.take() else {
            return false;
        };
        if Some(&*pending.control_socket) != control_socket {
            let _ = std::fs::remove_file(&pending.control_socket);
        }
        socket_path::note_location(config, control_socket);
        let (predecessor, inputs) = (pending.predecessor, inputs.clone());
        let follow = move || predecessor.follow(|next| inputs.send(Input::FollowUp(next)));
        let thread = std::thread::Builder::new().name("ringlb-upgrade".into());
        pending.sends_connections && thread.spawn(follow).is_ok()
    }

    pub fn add_totals(&mut self, latest: Option<Totals>, shared: &Shared) {
        if let Some(latest) = latest {
            totals::add(shared, &latest, &self.counted);
            self.counted = latest;
        }
    }
}
