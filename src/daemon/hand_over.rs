//! The old process's side of an upgrade.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::event_log::{EventLog, describe_span};
use super::handle::{Handle, Reply, Upgraded};
use super::inputs::{Input, Inputs};
use super::listeners::Listeners;
use super::options::Options;
use super::sockets::Bound;
use super::systemd::Systemd;
use crate::control::{Event, State};
use crate::net::outbound::describe;
use crate::proxy::{Command, DetachedConnection, Shared, WorkerDied};
use crate::upgrade::format::{ListenerRecord, Offer};
use crate::upgrade::{self, Launch, Successor, connections, totals};

/// How long admin requests that were accepted before the handover may keep the old process.
const LAST_REQUESTS: Duration = Duration::from_millis(500);

pub struct HandOver {
    /// Where the binary was found at start, or why that is unknown.
    binary: Result<PathBuf, String>,
    is_first_process: bool,
    /// A new process that is ready, and has not been sent the connections yet.
    ready: Option<Successor>,
    committed: Option<Committed>,
}

/// What is left to do once the new process has taken over.
struct Committed {
    successor: Successor,
    /// Connections that have finished the step that they were in.
    stragglers: mpsc::UnboundedReceiver<DetachedConnection>,
    moved: u64,
    at: Instant,
    paused: Duration,
    replies: Vec<Reply<Upgraded>>,
}

impl HandOver {
    pub fn new(is_first_process: bool) -> Self {
        Self {
            binary: upgrade::installed_binary(),
            is_first_process,
            ready: None,
            committed: None,
        }
    }

    /// Starts the new process on a thread that reports with [`Input::Successor`]. Returns the
    /// path of its binary.
    pub fn launch(
        &self,
        state: State,
        options: &Options,
        listeners: &Listeners,
        inputs: &Inputs,
    ) -> Result<String, String> {
        if options.demo.is_some() {
            return Err("the demo's backends would end with this process".into());
        }
        let sockets = &listeners.sockets;
        let first = match &listeners.control_socket {
            Some(control) => control.listener.try_clone().map(|copy| copy.into()),
            // The format has a place for it, which a socket that nobody can reach fills.
            None => Socket::new(Domain::UNIX, Type::STREAM, None),
        };
        let first = Arc::new(first.map_err(|error| describe(&error))?);
        let own = || sockets.bound.iter().filter(|bound| !bound.activated);
        let others = own()
            .flat_map(|bound| &bound.sockets)
            .chain(&sockets.activated);
        let record = |bound: &Bound| ListenerRecord {
            label: bound.label.clone(),
            sockets: bound.sockets.len(),
        };
        let launch = Launch {
            is_first_process: self.is_first_process,
            binary: self.binary.clone()?,
            config: options.config.clone(),
            socket: options.socket.clone(),
            sockets: [first].into_iter().chain(others.cloned()).collect(),
            offer: Offer {
                format: None,
                control_socket: listeners.control_path().map(Into::into).unwrap_or_default(),
                listeners: own().map(record).collect(),
                activated: sockets.activated.len(),
                state: Some(state),
                events: Vec::new(),
            },
        };
        let (binary, inputs) = (launch.binary.display().to_string(), inputs.clone());
        let thread = std::thread::Builder::new().name("ringlb-upgrade".into());
        let started = thread.spawn(move || inputs.send(Input::Successor(launch.run())));
        started.map(|_| binary).map_err(|error| describe(&error))
    }

    pub fn successor_started(&mut self, successor: Result<Successor, String>) -> Event {
        match successor {
            Ok(successor) => {
                self.ready = Some(successor);
                Event::SuccessorReady
            }
            Err(reason) => Event::UpgradeFailed(reason),
        }
    }

    /// Ends a new process that has not taken over.
    pub fn cancel(&mut self) {
        self.ready = None;
    }

    /// Stops all I/O, sends every connection, and commits. If that fails, the workers have their
    /// connections back.
    pub async fn transfer(
        &mut self,
        state: State,
        shared: &Shared,
        listeners: &mut Listeners,
        systemd: &mut Systemd,
    ) -> Result<Event, WorkerDied> {
        let Some(mut successor) = self.ready.take() else {
            return Ok(Event::UpgradeFailed("the new process is gone".into()));
        };
        let (began, connections) = (Instant::now(), successor.takes_connections);
        let (outbox, mut stragglers) = mpsc::unbounded_channel();
        let outbox = connections.then_some(outbox);
        shared.command(|_| Command::Detach(outbox.clone())).await?;
        listeners.pause();
        shared.wake_waiting_clients();
        let mut detached = collect(&mut stragglers);

        if let Err(error) = successor.transfer(&detached, state, shared) {
            // Its copies of the sockets must be gone before ours are used again.
            let reason = successor.explain(&error);
            shared.adopt(Vec::new()).await?;
            detached.append(&mut collect(&mut stragglers));
            shared.adopt(detached).await?;
            return Ok(Event::UpgradeFailed(reason));
        }
        systemd.abdicate(successor.pid);
        successor.release();
        self.committed = Some(Committed {
            successor,
            stragglers,
            moved: detached.len() as u64,
            at: Instant::now(),
            paused: began.elapsed(),
            replies: Vec::new(),
        });
        connections::release(detached);
        listeners.sockets = Default::default();
        Ok(Event::HandedOver { connections })
    }

    /// Follows a [`Self::transfer`] that committed.
    pub fn finish(&mut self, replies: Vec<Reply<Upgraded>>, shared: &Shared, log: &EventLog) {
        if let Some(committed) = &mut self.committed {
            committed.replies = replies;
            if !committed.successor.takes_connections {
                committed.report(shared.gate.open() as u64, log);
            }
        }
    }

    pub fn is_committed(&self) -> bool {
        self.committed.is_some()
    }

    /// Sends on the connections that are ready. Returns whether the process may exit.
    pub fn follow_up(&mut self, shared: &Shared, handle: &Handle, log: &EventLog) -> bool {
        let Some(committed) = &mut self.committed else {
            return true;
        };
        let detached = collect(&mut committed.stragglers);
        match committed.successor.send_stragglers(&detached, shared) {
            Ok(()) => {
                committed.moved += detached.len() as u64;
                connections::release(detached);
            }
            Err(error) => {
                let (reason, connections) = (describe(&error), detached.len());
                connections::abandon(detached);
                log.write(move || warn!(connections, reason, "connections not handed over"));
            }
        }
        handle.replies_owed.len() <= committed.replies.len()
            || committed.at.elapsed() >= LAST_REQUESTS
    }

    /// Sends the last totals, and reports how the upgrade went.
    pub fn take_leave(&mut self, shared: &Shared, log: &EventLog) {
        let Some(mut committed) = self.committed.take_if(|c| c.successor.takes_connections) else {
            return;
        };
        // The new process gets the last events too.
        log.catch_up();
        match committed.successor.finish(totals::read(shared)) {
            Ok(()) => committed.report(0, log),
            Err(reason) => log.upgrade_failed(reason, committed.replies),
        }
    }
}

impl Committed {
    fn report(&mut self, draining: u64, log: &EventLog) {
        let upgraded = Upgraded {
            pid: self.successor.pid,
            version: self.successor.version.clone(),
            connections: self.moved,
            draining,
        };
        let (replies, paused) = (
            std::mem::take(&mut self.replies),
            describe_span(self.paused),
        );
        log.write(move || {
            info!(
                pid = upgraded.pid,
                version = upgraded.version,
                connections = upgraded.connections,
                paused,
                draining = (draining > 0).then_some(draining),
                "upgrade finished"
            );
            for reply in replies {
                let _ = reply.send(Ok(upgraded.clone()));
            }
        });
    }
}

fn collect(queue: &mut mpsc::UnboundedReceiver<DetachedConnection>) -> Vec<DetachedConnection> {
    std::iter::from_fn(|| queue.try_recv().ok()).collect()
}
