//! The loop: it waits for signals, requests and reports, and makes events of them.

use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

use super::driver::Driver;
use super::handle::Request;
use super::inputs::Input;
use super::options::Error;
use super::{orphans, report};
use crate::control::Event;
use crate::net::{clock, raw};
use crate::pool::{AddressId, ClientFailure};
use crate::proxy::{self, Command, fault};
use crate::upgrade;

const TICK: Duration = Duration::from_secs(1);
const MEMORY_RELEASE: Duration = Duration::from_secs(5);
/// Inputs taken at once. Many upstreams failing together make a few snapshots, not one each.
const BATCH: usize = 20_000;
/// After a snapshot that was slow to build, inputs gather for up to this long.
const LONGEST_REST: Duration = Duration::from_millis(100);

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
                request: self.replies.upstreams.add(reply),
            },
            Request::CheckNow {
                pool,
                upstream,
                reply,
            } => Event::CheckNow {
                pool,
                upstream,
                request: self.replies.upstreams.add(reply),
            },
            Request::Stored(reply) => {
                // By way of the log's thread, so that the events so far are written too.
                let store = self.store.clone();
                (self.log).write(move || store.flush(|stored| _ = reply.send(Ok(stored))));
                return Ok(());
            }
        };
        self.command(event).await
    }

    async fn tick(&mut self) -> Result<(), Error> {
        fault::inject("control");
        orphans::reap();
        self.shared.command(|_| Command::Tick).await?;
        self.systemd.alive();
        self.report_status();
        proxy::report_held_back(&self.shared);
        Ok(())
    }

    /// It is shorter while a reload waits, since the next input may be the verdict that it needs.
    fn rest_after(&self, work: Duration) -> Duration {
        match self.controller.reloads.is_pending() {
            true => work / 2,
            false => work * 8,
        }
        .min(LONGEST_REST)
    }

    /// Some effects are answered with an event at once, so this goes on until none is.
    async fn poll(&mut self) -> Result<(), Error> {
        while std::mem::take(&mut self.pace.has_events) {
            let began = Instant::now();
            let effects = self.controller.poll(clock::now());
            self.pace.rest_until = Instant::now() + self.rest_after(began.elapsed());
            for effect in effects {
                self.carry_out(effect).await?;
            }
        }
        Ok(())
    }
}
