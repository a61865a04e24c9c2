//! The old process's side of a handover.

use std::io;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{error, info, warn};

use super::channel::out_of_turn;
use super::format::{AnswerRecord, ListenerRecord, Message, Offer, State};
use super::launch::{Launch, Successor};
use super::{Step, cargo};
use crate::control::balancer::Balancer;
use crate::control::handle::{Declined, Reply, Upgraded};
use crate::control::lifecycle::Life;
use crate::control::narrator::describe_span;
use crate::control::{Error, Event};
use crate::net::{clock, outbound};
use crate::pool::Moment;
use crate::proxy::{Command, DetachedConnection};

/// Connections stand still while this runs, so it is short.
const TRANSFER_PATIENCE: Duration = Duration::from_secs(2);
/// How long admin requests that were accepted before the handover may keep the old process.
const REQUEST_PATIENCE: Duration = Duration::from_millis(500);

/// What is left to do once the new process has taken over.
pub struct Replaced {
    successor: Successor,
    /// Connections that have finished the step that they were in.
    stragglers: mpsc::UnboundedReceiver<DetachedConnection>,
    moved: u64,
    paused: Duration,
    until: Moment,
    answers_until: Moment,
    reply: Option<Reply<Upgraded>>,
}

impl Balancer {
    pub fn begin_upgrade(&mut self, reply: Option<Reply<Upgraded>>) {
        let started = self.plan_launch().and_then(|launch| {
            let (binary, events) = (launch.binary.display().to_string(), self.events.clone());
            let run = move || drop(events.send(Event::Successor(launch.run())));
            let thread = std::thread::Builder::new()
                .name("ringlb-upgrade".into())
                .spawn(run);
            thread
                .map(|_| binary)
                .map_err(|error| outbound::describe(&error))
        });
        match started {
            Ok(binary) => {
                self.upgrade.step = Step::Preparing(reply);
                self.narrator.say(move || info!(binary, "upgrade started"));
            }
            Err(reason) => self.report_failure(reason, reply),
        }
    }

    fn report_failure(&self, reason: String, reply: Option<Reply<Upgraded>>) {
        self.narrator.say(move || {
            error!(reason, "upgrade failed");
            let _ = reply.map(|reply| reply.send(Err(Declined(reason))));
        });
    }

    fn plan_launch(&self) -> Result<Launch, String> {
        match (&self.life, &self.upgrade.step) {
            _ if self.options.demo.is_some() => {
                Err("the demo's backends would end with this process")
            }
            (Life::Running, Step::Idle) => Ok(()),
            (Life::Running | Life::Replaced(_), _) => Err("an upgrade is under way"),
            (Life::Starting { .. }, _) => Err("the balancer is still starting"),
            _ => Err("the balancer is stopping"),
        }?;
        let control = self.control_socket.listener.try_clone();
        let control = OwnedFd::from(control.map_err(|error| outbound::describe(&error))?);
        let own = || self.sockets.bound.iter().filter(|bound| !bound.activated);
        let others = own()
            .flat_map(|bound| &bound.sockets)
            .chain(&self.sockets.activated);
        let answers = self.lookups.answers.iter().filter_map(|(query, answer)| {
            Some(AnswerRecord {
                query: query.to_string(),
                discovers: query.discovers(),
                found: answer.clone().ok()?,
            })
        });
        Ok(Launch {
            is_first_process: !self.upgrade.is_successor,
            binary: self.upgrade.binary.clone()?,
            config: self.options.config.clone(),
            socket: self.options.socket.clone(),
            sockets: [Arc::new(control.into())]
                .into_iter()
                .chain(others.cloned())
                .collect(),
            offer: Offer {
                format: None,
                control_socket: self.control_socket.path.clone(),
                listeners: own()
                    .map(|bound| ListenerRecord {
                        label: bound.label.clone(),
                        sockets: bound.sockets.len(),
                    })
                    .collect(),
                activated: self.sockets.activated.len(),
                state: Some(State {
                    started_at: self.started_at,
                    upgrades: self.upgrade.count,
                    reloads_applied: self.reloads.applied,
                    reloads_rejected: self.reloads.rejected,
                    answers: answers.collect(),
                    pools: self
                        .rosters
                        .values()
                        .map(|roster| roster.record())
                        .collect(),
                }),
            },
        })
    }

    /// Stops all I/O, sends every connection, and commits. Until then it can all be undone.
    pub async fn hand_over(&mut self, successor: Result<Successor, String>) -> Result<(), Error> {
        let reply = match std::mem::replace(&mut self.upgrade.step, Step::Idle) {
            Step::Preparing(reply) => reply,
            _ => None,
        };
        let wanted = self.check_changeable().map_err(|declined| declined.0);
        let mut successor = match wanted.and(successor) {
            Ok(successor) => successor,
            Err(reason) => {
                self.report_failure(reason, reply);
                return Ok(());
            }
        };

        let began = Instant::now();
        let (outbox, mut stragglers) = mpsc::unbounded_channel();
        let outbox = successor.takes_connections.then_some(outbox);
        self.shared
            .command(|_| Command::Detach(outbox.clone()))
            .await?;
        self.accepting.clear();
        self.stop_serving_admin();
        self.wake_queues();
        let mut parcels = collect(&mut stragglers);

        if let Err(error) = self.transfer(&successor, &parcels) {
            // Its copies of the sockets must be gone before ours are used again.
            let reason = successor.explain(&error);
            self.shared.adopt(Vec::new()).await?;
            parcels.append(&mut collect(&mut stragglers));
            self.shared.adopt(parcels).await?;
            self.serve_admin();
            self.accept().await?;
            self.report_failure(reason, reply);
            return Ok(());
        }

        let (moved, paused) = (parcels.len() as u64, began.elapsed());
        successor.release();
        self.systemd.abdicate(successor.pid);
        cargo::release(parcels);
        self.watcher = None;
        self.sockets = Default::default();
        let until = match successor.takes_connections {
            true => self.drain_deadline().max(self.last_step_deadline()),
            false => self.drain_deadline(),
        };
        let mut replaced = Replaced {
            successor,
            stragglers,
            moved,
            paused,
            until,
            answers_until: clock::now().plus(REQUEST_PATIENCE),
            reply,
        };
        if !replaced.successor.takes_connections {
            self.report_success(&mut replaced, self.shared.gate.open() as u64);
        }
        self.life = Life::Replaced(Box::new(replaced));
        Ok(())
    }

    /// When every hello and connect that has a timeout will have ended.
    fn last_step_deadline(&self) -> Moment {
        let hellos = self.config.listeners.iter().filter_map(|l| l.hello_timeout);
        let connects = self.config.pools.iter().filter_map(|pool| {
            Some(
                pool.policy
                    .connect_timeout?
                    .saturating_mul(pool.policy.attempts.get()),
            )
        });
        let longest = hellos.chain(connects).max().unwrap_or_default();
        clock::now().plus(longest).plus(TRANSFER_PATIENCE)
    }

    fn transfer(&self, successor: &Successor, parcels: &[DetachedConnection]) -> io::Result<()> {
        let channel = &successor.channel;
        channel.set_patience(Some(TRANSFER_PATIENCE))?;
        if !successor.takes_connections {
            return channel.say(&Message::Commit { totals: Vec::new() });
        }
        cargo::send(channel, parcels)?;
        channel.say(&Message::Sync)?;
        match successor.hear()? {
            Message::Received => channel.say(&Message::Commit {
                totals: self.totals(),
            }),
            _ => Err(out_of_turn()),
        }
    }

    /// Sends on the connections that are ready. Returns whether none is left to wait for.
    pub fn follow_up(&mut self) -> bool {
        let Life::Replaced(replaced) = &mut self.life else {
            return false;
        };
        let parcels = collect(&mut replaced.stragglers);
        match cargo::send(&replaced.successor.channel, &parcels) {
            Ok(()) => {
                replaced.moved += parcels.len() as u64;
                cargo::release(parcels);
            }
            Err(error) => {
                let (reason, connections) = (outbound::describe(&error), parcels.len());
                // Nothing may follow half a frame.
                let _ = replaced.successor.channel.0.shutdown(Shutdown::Write);
                cargo::abandon(parcels);
                self.narrator
                    .say(move || warn!(connections, reason, "connections not handed over"));
            }
        }
        let (now, own_reply) = (clock::now(), usize::from(replaced.reply.is_some()));
        let answered = self.handle.replies_owed.len() <= own_reply || replaced.answers_until <= now;
        answered && (self.shared.gate.open() == 0 || replaced.until <= now)
    }

    pub fn take_leave(&self, mut replaced: Replaced) {
        if replaced.successor.takes_connections {
            let done = replaced.successor.channel.say(&Message::Done {
                totals: self.totals(),
            });
            // It closes the channel once it has counted these, and is free for the next upgrade.
            let closed = done.and_then(|()| replaced.successor.hear());
            let counted = closed.is_err_and(|end| end.kind() == io::ErrorKind::UnexpectedEof);
            if counted {
                return self.report_success(&mut replaced, 0);
            }
            let reason = match replaced.successor.crash() {
                Some(end) => format!("the new process ended after it took over ({end})"),
                None => "the new process took over, but has not answered since".into(),
            };
            self.report_failure(reason, replaced.reply);
        }
    }

    fn report_success(&self, replaced: &mut Replaced, draining: u64) {
        let Successor {
            pid, ref version, ..
        } = replaced.successor;
        let (version, connections, reply) =
            (version.clone(), replaced.moved, replaced.reply.take());
        let paused = describe_span(replaced.paused);
        self.narrator.say(move || {
            info!(
                pid,
                version,
                connections,
                paused,
                draining = (draining > 0).then_some(draining),
                "upgrade finished"
            );
            let _ = reply.map(|reply| {
                reply.send(Ok(Upgraded {
                    pid,
                    version,
                    connections,
                    draining,
                }))
            });
        });
    }
}

fn collect(parcels: &mut mpsc::UnboundedReceiver<DetachedConnection>) -> Vec<DetachedConnection> {
    std::iter::from_fn(|| parcels.try_recv().ok()).collect()
}
