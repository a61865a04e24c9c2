//! The loop: events go to the controller, and its effects are carried out.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};
use tracing::{info, warn};

use super::event_log::{EventLog, describe_span};
use super::hand_over::HandOver;
use super::handle::{Handle, Replies, Request};
use super::inputs::{Input, Inputs};
use super::listeners::Listeners;
use super::options::{Error, Options};
use super::orphans;
use super::prepare::Prepared;
use super::probes::{Lookups, Probes};
use super::report::{self, Timings};
use super::systemd::Systemd;
use super::take_over::TakeOver;
use crate::control::{Content, Controller, Effect, Event, LookupId, RequestId, State};
use crate::net::own::OwnAddresses;
use crate::net::{clock, raw};
use crate::pool::{AddressId, ClientFailure, PoolId};
use crate::proxy::{self, Command, Shared, fault};
use crate::watch::{self, Watcher};
use crate::{logging, upgrade};

const TICK: Duration = Duration::from_secs(1);
const MEMORY_RELEASE: Duration = Duration::from_secs(5);
/// Inputs taken at once. Many upstreams failing together make a few snapshots, not one each.
const BATCH: usize = 20_000;
/// After a snapshot that was slow to build, inputs gather for up to this long.
const LONGEST_REST: Duration = Duration::from_millis(100);

pub struct Driver {
    pub options: Options,
    pub controller: Controller,
    pub shared: Arc<Shared>,
    pub listeners: Listeners,
    pub probes: Probes,
    pub lookups: Lookups,
    pub own: OwnAddresses,
    pub inputs: Inputs,
    pub handle: Handle,
    pub replies: Replies,
    pub log: EventLog,
    pub systemd: Systemd,
    pub watcher: Option<Watcher>,
    pub hand_over: HandOver,
    pub take_over: TakeOver,
    pub timings: Timings,
    pub pace: Pace,
}

/// When the controller is polled.
pub struct Pace {
    /// It has had events since the last poll.
    has_events: bool,
    /// No request moves this, so none can hold back a verdict.
    rest_until: Instant,
    /// A load has changed the listeners, and the next snapshot will have them.
    new_listeners: bool,
    exit: bool,
}

impl Pace {
    pub fn new(listen_at_once: bool) -> Self {
        Self {
            has_events: true,
            rest_until: Instant::now(),
            new_listeners: listen_at_once,
            exit: false,
        }
    }
}

/// What the loop waits on.
pub struct Sources {
    pub inputs: mpsc::UnboundedReceiver<Input>,
    pub requests: mpsc::UnboundedReceiver<Request>,
    pub failures: mpsc::UnboundedReceiver<(AddressId, ClientFailure)>,
    pub hangup: Signal,
    pub upgrade: Signal,
    pub terminate: Signal,
    pub interrupt: Signal,
}

impl Driver {
    /// Returns when the last connection is gone.
    pub async fn run(&mut self, sources: &mut Sources) -> Result<(), Error> {
        let heartbeat = self.systemd.heartbeat().unwrap_or(TICK);
        let mut tick = interval(heartbeat.clamp(Duration::from_millis(1), TICK));
        let mut release = interval(MEMORY_RELEASE);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut inputs, mut failures) = (Vec::new(), Vec::new());
        loop {
            if self.pace.has_events && self.pace.rest_until <= Instant::now() {
                self.poll().await?;
            }
            let may_exit = self
                .hand_over
                .follow_up(&self.shared, &self.handle, &self.log);
            if self.pace.exit && may_exit {
                return Ok(());
            }
            let next_poll = self.next_poll();
            tokio::select! {
                _ = sources.terminate.recv() => self.command(Event::Stop).await?,
                _ = sources.interrupt.recv() => self.command(Event::Stop).await?,
                _ = sources.hangup.recv() => self.command(Event::Reload(None)).await?,
                _ = sources.upgrade.recv() => self.command(Event::Upgrade(None)).await?,
                Some(request) = sources.requests.recv() => self.answer(request).await?,
                _ = sources.inputs.recv_many(&mut inputs, BATCH) => {
                    for input in std::mem::take(&mut inputs) {
                        self.take(input).await?;
                    }
                }
                _ = sources.failures.recv_many(&mut failures, BATCH) => {
                    for (address, failure) in std::mem::take(&mut failures) {
                        self.feed(Event::ClientFailed(address, failure));
                    }
                }
                _ = tick.tick() => self.tick().await?,
                _ = release.tick() => raw::release_free_memory(),
                () = sleep_until(next_poll) => self.pace.has_events = true,
            }
        }
    }

    fn next_poll(&mut self) -> Instant {
        let now = clock::now();
        let wait = self.controller.wake_at(now).since(now).min(TICK);
        self.pace.has_events |= wait.is_zero();
        match self.pace.has_events {
            true => self.pace.rest_until,
            false => Instant::now() + wait,
        }
    }

    fn feed(&mut self, event: Event) {
        self.controller.handle(event, clock::now());
        self.pace.has_events = true;
    }

    /// What an operator asks for does not wait for a rest to end.
    async fn command(&mut self, event: Event) -> Result<(), Error> {
        self.feed(event);
        self.poll().await
    }

    async fn take(&mut self, input: Input) -> Result<(), Error> {
        match input {
            Input::Saved(content) => self.command(Event::Saved(content)).await?,
            Input::Probed(probe, verdict) => {
                self.probes.end(probe);
                self.feed(Event::Probed(probe, verdict));
            }
            Input::Resolved(lookup, outcome) => {
                self.lookups.end(lookup);
                let addresses = outcome.iter().flat_map(|found| found.addresses());
                let own = self.own_among(addresses, Some(lookup));
                self.feed(Event::Resolved {
                    lookup,
                    outcome,
                    own,
                });
            }
            Input::Successor(successor) => {
                let event = self.hand_over.successor_started(successor);
                self.command(event).await?;
            }
            Input::FollowUp(upgrade::FollowUp::Connections(arrivals)) => {
                self.adopt(arrivals).await?;
            }
            Input::FollowUp(upgrade::FollowUp::Done(totals, predecessor)) => {
                self.take_over.add_totals(totals, &self.shared);
                self.feed(Event::PredecessorGone);
                self.systemd.repeat_status();
                drop(predecessor);
            }
            Input::Died(part) => return Err(Error::Died(part)),
        }
        Ok(())
    }

    /// Telling an own address takes system calls, so those that `lookup` knows are left out.
    fn own_among(
        &self,
        addresses: impl Iterator<Item = SocketAddr>,
        lookup: Option<LookupId>,
    ) -> Vec<SocketAddr> {
        let known = self.controller.known_addresses(lookup);
        addresses
            .filter(|a| !known.contains(a) && self.own.contains(a))
            .collect()
    }

    async fn answer(&mut self, request: Request) -> Result<(), Error> {
        let event = match request {
            Request::Phase(reply) => {
                self.shared.command(|_| Command::Ping).await?;
                let _ = reply.send(Ok(self.controller.phase()));
                return Ok(());
            }
            Request::Status(reply) => {
                let tasks = self.shared.command(|_| Command::Ping).await?;
                let (controller, path) = (&self.controller, &self.options.config);
                let status = report::process(controller, &self.shared, path, &self.timings, tasks);
                let snapshot = self.shared.snapshot.load_full();
                // What takes long in a large pool is done on another thread.
                let whole = move || reply.send(Ok(report::complete(status, &snapshot))).is_ok();
                tokio::task::spawn_blocking(whole);
                return Ok(());
            }
            Request::Totals(reply) => {
                let _ = reply.send(Ok(report::totals(&self.shared)));
                return Ok(());
            }
            Request::Which(which, reply) => {
                let snapshot = self.shared.snapshot.load_full();
                let place = move || reply.send(report::place(&snapshot, &which)).is_ok();
                tokio::task::spawn_blocking(place);
                return Ok(());
            }
            Request::Reload(reply) => Event::Reload(Some(self.replies.reloads.add(reply))),
            Request::Upgrade(reply) => Event::Upgrade(Some(self.replies.upgrades.add(reply))),
            Request::SetDrained {
                pool,
                upstream,
                drained,
                reply,
            } => Event::SetDrained {
                pool,
                upstream,
                drained,
                request: self.replies.drains.add(reply),
            },
        };
        self.command(event).await
    }

    async fn tick(&mut self) -> Result<(), Error> {
        fault::inject("control");
        orphans::reap();
        self.shared.command(|_| Command::Ping).await?;
        self.systemd.alive();
        self.report_status();
        proxy::report_held_back(&self.shared);
        Ok(())
    }

    /// Some effects are answered with an event at once, so this goes on until none is.
    async fn poll(&mut self) -> Result<(), Error> {
        while std::mem::take(&mut self.pace.has_events) {
            let began = Instant::now();
            let effects = self.controller.poll(clock::now());
            self.pace.rest_until = Instant::now() + (began.elapsed() * 8).min(LONGEST_REST);
            for effect in effects {
                self.carry_out(effect).await?;
            }
        }
        Ok(())
    }

    async fn carry_out(&mut self, effect: Effect) -> Result<(), Error> {
        match effect {
            Effect::Publish(snapshot) => {
                self.shared.publish(snapshot);
                if std::mem::take(&mut self.pace.new_listeners) {
                    self.listeners.serve(&self.handle, &self.inputs).await?;
                }
            }
            Effect::Review(pools) => self.review(pools).await?,
            Effect::CountClients => _ = self.shared.command(|_| Command::CountClients).await?,
            Effect::Probe(probe) => self.probes.start(probe, &self.inputs),
            Effect::CancelProbe(probe) => self.probes.end(probe),
            Effect::LookUp(lookup) => {
                (self.lookups).start(lookup, &self.controller.config.dns, &self.inputs);
            }
            Effect::CancelLookup(lookup) => self.lookups.end(lookup),
            Effect::Load(content, request) => self.load(content, request).await?,
            Effect::Reloaded(reloaded, requests) => {
                self.probes.drop_earlier_checkers();
                self.timings.note_loaded();
                self.log
                    .reloaded(reloaded, self.replies.reloads.take(requests));
            }
            Effect::Rejected(rejection, request) => {
                self.log
                    .rejected(rejection, self.replies.reloads.take(request));
            }
            Effect::DrainSet(pools, request) => {
                for reply in self.replies.drains.take([request]) {
                    let _ = reply.send(Ok(pools.clone()));
                }
            }
            Effect::Decline(declined, request) => self.replies.decline(request, declined),
            Effect::Log(notice) => self.log.notice(notice),
            Effect::Warm => {
                let state = self.take_over.await_commit()?;
                let own = self.own_among(state.iter().flat_map(State::addresses), None);
                self.feed(Event::TookOver { state, own });
            }
            Effect::Ready => self.become_ready().await?,
            Effect::Stopping => self.systemd.stopping(),
            Effect::CloseListeners => {
                self.listeners.serve(&self.handle, &self.inputs).await?;
                self.listeners.close_traffic(&self.log).await?;
                let connections = self.shared.gate.open();
                self.log.write(move || info!(connections, "draining"));
                self.report_status();
            }
            Effect::Exit => self.pace.exit = true,
            Effect::Abort => {
                self.log.write(|| warn!("stopping at once"));
                return Err(Error::Reported);
            }
            Effect::UpgradeRefused(reason, request) => {
                self.log
                    .upgrade_failed(reason.into(), self.replies.upgrades.take(request));
            }
            Effect::StartSuccessor(state) => {
                let (options, inputs) = (&self.options, &self.inputs);
                match self
                    .hand_over
                    .launch(state, options, &self.listeners, inputs)
                {
                    Ok(binary) => self.log.write(move || info!(binary, "upgrade started")),
                    Err(reason) => self.feed(Event::UpgradeFailed(reason)),
                }
            }
            Effect::HandOver(state, request) => {
                let (shared, listeners) = (&self.shared, &mut self.listeners);
                let event = (self.hand_over)
                    .transfer(state, shared, listeners, &mut self.systemd)
                    .await?;
                if let Event::HandedOver { .. } = event {
                    let replies = self.replies.upgrades.take(request);
                    (self.hand_over).finish(replies, shared, &self.log);
                    self.watcher = None;
                } else {
                    self.listeners.serve(&self.handle, &self.inputs).await?;
                }
                self.feed(event);
            }
            Effect::UpgradeFailed(reason, request) => {
                self.hand_over.cancel();
                self.log
                    .upgrade_failed(reason, self.replies.upgrades.take(request));
            }
        }
        Ok(())
    }

    /// Without `content`, it reads the file now, even if a writer still holds it.
    async fn load(
        &mut self,
        content: Option<Content>,
        request: Option<RequestId>,
    ) -> Result<(), Error> {
        let began = Instant::now();
        let content = content.unwrap_or_else(|| {
            let content = watch::read(&self.options.config);
            if let (Ok(content), Some(watcher)) = (&content, &self.watcher) {
                watcher.seen(content);
            }
            content
        });
        let (options, sockets) = (&mut self.options, &self.listeners.sockets);
        let prepared =
            content.and_then(|c| Prepared::reload(&c, options, sockets, &self.controller));
        match prepared {
            Ok(prepared) => {
                self.listeners.replace(prepared.bound, &self.log).await?;
                self.handle.http_access.store(prepared.http_access);
                logging::apply(&prepared.load.config.log);
                self.feed(Event::Loaded(Ok(prepared.load), request));
                self.probes
                    .add_checkers(self.controller.load_id(), prepared.checkers);
                (self.own, self.pace.new_listeners) = (prepared.own, true);
                self.timings.load_began = began;
            }
            Err(diagnostic) => self.feed(Event::Loaded(Err(diagnostic.into()), request)),
        }
        Ok(())
    }

    async fn review(&self, pools: Vec<PoolId>) -> Result<(), Error> {
        if pools.is_empty() {
            return Ok(());
        }
        let (pools, (counts, mut counted)) = (Arc::<[_]>::from(pools), mpsc::unbounded_channel());
        let command = |_| Command::Review(pools.clone(), counts.clone());
        self.shared.command(command).await?;
        let mut moving = HashMap::<_, usize>::new();
        while let Ok((pool, count)) = counted.try_recv() {
            *moving.entry(pool).or_default() += count;
        }
        let snapshot = self.shared.snapshot.load();
        for (pool, connections) in moving {
            if let Some(pool) = snapshot.pool(pool) {
                let (pool, over) = (pool.name.clone(), pool.policy.rebalance.map(describe_span));
                self.log
                    .write(move || info!(pool = &*pool, connections, over, "rebalancing"));
            }
        }
        Ok(())
    }

    /// Carries on with connections from the old process, under this one's rules.
    async fn adopt(&mut self, arrivals: Vec<upgrade::connections::Arrival>) -> Result<(), Error> {
        let snapshot = self.shared.snapshot.load_full();
        let connections = upgrade::connections::admit(arrivals, &self.shared, &mut self.controller);
        self.shared.adopt(connections).await?;
        let closing = snapshot.pools.iter().filter(|p| p.closes_connections());
        self.review(closing.map(|pool| pool.state.id).collect())
            .await
    }

    async fn become_ready(&mut self) -> Result<(), Error> {
        if let Some((bound, arrivals)) = self.take_over.commit(&self.shared) {
            self.systemd.succeed(self.take_over.parent());
            self.listeners.replace(bound, &self.log).await?;
            let connections = arrivals.len();
            self.adopt(arrivals).await?;
            self.log.write(move || info!(connections, "took over"));
            self.listeners.serve(&self.handle, &self.inputs).await?;
            let socket = self.listeners.control_path();
            if !self
                .take_over
                .finish(&self.options.config, socket, &self.inputs)
            {
                self.feed(Event::PredecessorGone);
            }
        }
        self.timings.note_loaded();
        let (version, workers) = (env!("CARGO_PKG_VERSION"), self.shared.workers());
        let (max_connections, pid) = (
            self.shared.max_connections.load(Relaxed),
            std::process::id(),
        );
        (self.log).write(move || info!(version, pid, workers, max_connections, "ready"));
        self.systemd.ready();
        self.report_status();
        Ok(())
    }

    fn report_status(&mut self) {
        if self.systemd.is_listening() {
            (self.systemd).set_status(report::summary(&self.controller, &self.shared));
        }
    }
}
