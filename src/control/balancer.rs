//! The control task's state and its loop.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::num::NonZeroUsize;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::signal::unix::Signal;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{MissedTickBehavior, interval, sleep};
use tokio_util::task::AbortOnDropHandle;
use tracing::info;

use super::handle::{Handle, Request};
use super::lifecycle::Life;
use super::lookups::Lookups;
use super::narrator::{self, Narrator};
use super::roster::Roster;
use super::sockets::Sockets;
use super::status::Reloads;
use super::systemd::Systemd;
use super::upgrade::Upgrade;
use super::{Error, Event, Events, Options};
use crate::config::Config;
use crate::net::{clock, raw};
use crate::pool::{Frontend, Health, ListenerId, Moment, Pool, Snapshot};
use crate::proxy::{self, Command, Shared, fault};
use crate::watch::Watcher;

const TICK: Duration = Duration::from_secs(1);
const MEMORY_RELEASE: Duration = Duration::from_secs(5);
/// Events taken before a swap. Many upstreams failing at once make a few swaps, not one each.
const BATCH: usize = 20_000;
/// After a swap that was slow to build, events gather for up to this long.
const LONGEST_REST: Duration = Duration::from_millis(100);

pub struct Balancer {
    pub options: Options,
    pub config: Config,
    pub at_start: FixedSettings,
    pub life: Life,
    pub shared: Arc<Shared>,
    pub rosters: BTreeMap<String, Roster>,
    pub frontends: Vec<Arc<Frontend>>,
    pub lookups: Lookups,
    pub probe_permits: Arc<Semaphore>,

    pub sockets: Sockets,
    /// The listeners that the workers accept on.
    pub accepting: HashSet<ListenerId>,
    pub control_socket: ControlSocket,
    pub command_server: Option<AbortOnDropHandle<()>>,
    pub http_servers: HashMap<ListenerId, Vec<AbortOnDropHandle<()>>>,

    pub events: Events,
    pub handle: Handle,
    pub narrator: Narrator,
    pub systemd: Systemd,
    pub watcher: Option<Watcher>,
    /// The file changed while it could not be applied.
    pub reload_owed: bool,
    pub reloads: Reloads,
    pub started_at: f64,
    pub upgrade: Upgrade,
}

/// What a reload cannot change, as the file had it at start.
pub struct FixedSettings {
    pub workers: Option<NonZeroUsize>,
    pub socket: Option<PathBuf>,
}

pub struct ControlSocket {
    pub listener: UnixListener,
    pub path: PathBuf,
}

/// What the loop waits on.
pub struct Inputs {
    pub events: mpsc::UnboundedReceiver<Event>,
    pub requests: mpsc::UnboundedReceiver<Request>,
    pub hangup: Signal,
    pub upgrade: Signal,
    pub terminate: Signal,
    pub interrupt: Signal,
}

impl Balancer {
    /// Returns when the last connection is gone.
    pub async fn run(&mut self, inputs: &mut Inputs) -> Result<(), Error> {
        let heartbeat = self.systemd.heartbeat().unwrap_or(TICK);
        let mut tick = interval(heartbeat.clamp(Duration::from_millis(1), TICK));
        let mut release = interval(MEMORY_RELEASE);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut events = Vec::new();
        loop {
            let began = Instant::now();
            self.publish().await?;
            let rest = (began.elapsed() * 8).min(LONGEST_REST);
            let gathered = async {
                if rest >= Duration::from_millis(1) {
                    sleep(rest).await;
                }
                inputs.events.recv_many(&mut events, BATCH).await
            };
            if self.advance().await? {
                return Ok(());
            }
            let steps = self.rosters.values().map(Roster::next_ramp_step);
            let wake = steps.fold(self.life.next_step(), Moment::min);
            tokio::select! {
                _ = inputs.terminate.recv() => self.stop()?,
                _ = inputs.interrupt.recv() => self.stop()?,
                _ = inputs.hangup.recv() => self.force_reload(None).await?,
                _ = inputs.upgrade.recv() => self.begin_upgrade(None),
                Some(request) = inputs.requests.recv() => self.answer(request).await?,
                _ = gathered => {
                    for event in std::mem::take(&mut events) {
                        self.take(event).await?;
                    }
                }
                _ = tick.tick() => self.tick().await?,
                _ = release.tick() => raw::release_free_memory(),
                () = sleep(wake.since(clock::now()).clamp(Duration::from_millis(1), TICK)), if wake != Moment::NEVER => {}
            }
        }
    }

    async fn take(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Saved(_) if self.check_changeable().is_err() => self.reload_owed = true,
            Event::Saved(content) => {
                self.publish().await?;
                self.reload(content, None).await?;
            }
            Event::Judged {
                upstream,
                monitor,
                health,
            } => {
                if let Some(roster) = self.rosters.get_mut(&upstream.pool.name) {
                    roster.judge(&upstream.name, monitor, health);
                }
            }
            Event::Answered(query, outcome) => {
                if self.lookups.record(&query, outcome, &self.narrator) {
                    self.rosters
                        .values_mut()
                        .for_each(|roster| roster.note_answer(&query));
                }
            }
            Event::Successor(successor) => self.hand_over(successor).await?,
            Event::Sequel(sequel) => self.take_sequel(sequel).await?,
            Event::Died(part) => return Err(Error::Died(part)),
        }
        Ok(())
    }

    async fn tick(&mut self) -> Result<(), Error> {
        fault::inject("control");
        self.shared.command(|_| Command::Ping).await?;
        self.systemd.alive();
        self.report_status();
        proxy::report_held_back(&self.shared);
        Ok(())
    }

    /// Swaps in a snapshot with all that has changed in the rosters, then acts on the changes.
    pub async fn publish(&mut self) -> Result<(), Error> {
        let mut replaced = Vec::new();
        for roster in self.rosters.values_mut() {
            let before = roster.rebuild(&self.lookups.answers, &self.events, &self.narrator);
            replaced.extend(before.map(|before| (before, roster.pool.clone())));
        }
        if !replaced.is_empty() {
            self.swap_snapshot();
        }
        if matches!(self.life, Life::Starting { .. } | Life::Replaced(_)) {
            return Ok(());
        }
        for (before, after) in replaced {
            self.abandon_ejected(&before, &after).await?;
            let (old, new) = (before.clone(), after.clone());
            self.narrator
                .say(move || narrator::report_members(&old, &new));
            self.narrator.pool(Some(before), after);
        }
        self.rebalance();
        Ok(())
    }

    pub fn swap_snapshot(&self) {
        self.shared.snapshot.store(Arc::new(Snapshot {
            frontends: self.frontends.clone(),
            pools: self
                .rosters
                .values()
                .map(|roster| roster.pool.clone())
                .collect(),
            keepalive: self.config.keepalive,
            log_connections: self.config.log.connections,
        }));
        self.wake_queues();
    }

    pub fn wake_queues(&self) {
        for roster in self.rosters.values() {
            roster.pool.state.gate.wake();
        }
    }

    async fn abandon_ejected(&self, before: &Pool, after: &Pool) -> Result<(), Error> {
        if !after.policy.close_when_down {
            return Ok(());
        }
        let was_up = before
            .members
            .iter()
            .filter(|member| member.health == Health::Up);
        let was_up: HashSet<_> = was_up.map(|member| member.name()).collect();
        let down = after
            .members
            .iter()
            .filter(|member| matches!(member.health, Health::Down(_)));
        let ejected: Arc<[_]> = down
            .filter(|m| was_up.contains(m.name()))
            .map(|m| m.state.clone())
            .collect();
        if !ejected.is_empty() {
            self.shared
                .command(|_| Command::CloseConnectionsTo(ejected.clone()))
                .await?;
        }
        Ok(())
    }

    fn rebalance(&mut self) {
        for (name, roster) in &mut self.rosters {
            let Some(over) = roster.take_rebalance() else {
                continue;
            };
            // A large table takes a while to walk, and the next swap does not wait for that.
            let (shared, pool) = (self.shared.clone(), name.clone());
            tokio::spawn(async move {
                let (counts, mut counted) = mpsc::unbounded_channel();
                let _ = shared
                    .command(|_| Command::Rebalance(pool.clone(), over, counts.clone()))
                    .await;
                let connections: usize = std::iter::from_fn(|| counted.try_recv().ok()).sum();
                if connections > 0 {
                    info!(
                        pool,
                        connections,
                        over = narrator::describe_span(over),
                        "rebalancing"
                    );
                }
            });
        }
    }
}
