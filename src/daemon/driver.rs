//! The running balancer's parts, and how they carry out the controller's effects.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc;
use tokio::time::Instant;
use tracing::{info, warn};

use super::event_log::{EventLog, describe_span};
use super::hand_over::HandOver;
use super::handle::{Handle, Replies};
use super::inputs::Inputs;
use super::listeners::Listeners;
use super::options::{Error, Options};
use super::prepare::Prepared;
use super::probes::{Lookups, Probes};
use super::report::{self, Timings};
use super::systemd::Systemd;
use super::take_over::TakeOver;
use crate::control::{Content, Controller, Effect, Event, LookupId, RequestId, State};
use crate::net::clock;
use crate::net::own::OwnAddresses;
use crate::pool::PoolId;
use crate::proxy::{Command, Shared};
use crate::state::Store;
use crate::watch::{self, Watcher};
use crate::{logging, upgrade};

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
    pub store: Store,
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
    pub has_events: bool,
    /// No request moves this, so none can hold back a verdict.
    pub rest_until: Instant,
    /// A load has changed the listeners, and the next snapshot will have them.
    new_listeners: bool,
    pub exit: bool,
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

impl Driver {
    pub fn feed(&mut self, event: Event) {
        self.controller.handle(event, clock::now());
        self.pace.has_events = true;
    }

    /// Telling an own address takes system calls, so those that `lookup` knows are left out.
    pub fn own_among(
        &self,
        addresses: impl Iterator<Item = SocketAddr>,
        lookup: Option<LookupId>,
    ) -> Vec<SocketAddr> {
        let known = self.controller.known_addresses(lookup);
        addresses
            .filter(|a| !known.contains(a) && self.own.contains(a))
            .collect()
    }

    pub async fn carry_out(&mut self, effect: Effect) -> Result<(), Error> {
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
            Effect::Save(save) => self.store.save(save),
            Effect::Done(pools, request) => {
                for reply in self.replies.upstreams.take([request]) {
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
        let mut began = Instant::now();
        let content = content.unwrap_or_else(|| {
            let content = watch::read(&self.options.config);
            if let (Ok(content), Some(watcher)) = (&content, &self.watcher) {
                watcher.seen(content);
            }
            content
        });
        let (options, sockets) = (&mut self.options, &self.listeners.sockets);
        let prepared = content.and_then(|content| {
            let parsed = self.watcher.as_ref().and_then(|w| w.take_parsed(&content));
            let (config, parse_began) = parsed.unzip();
            began = parse_began.map_or(began, Instant::from_std);
            Prepared::reload(&content, config, options, sockets, &self.controller)
        });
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
    pub async fn adopt(
        &mut self,
        arrivals: Vec<upgrade::connections::Arrival>,
    ) -> Result<(), Error> {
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

    pub fn report_status(&mut self) {
        if self.systemd.is_listening() {
            (self.systemd).set_status(report::summary(&self.controller, &self.shared));
        }
    }
}
