//! The passing of time, and the part of the driver that touches clients and other processes.

use std::sync::Arc;

use super::client::Clients;
use super::file::{File, TIMEOUT};
use super::process::{self, Process, Surroundings};
use super::rule::{Checked, ensure};
use super::schedule::Network;
use super::state_rules::{self, Transition};
use super::view::{self, Detail};
use super::world::World;
use crate::control::{Effect, Event, Rejection, RequestId, State};
use crate::pool::{Moment, Snapshot};

/// A warm-up's bound: a look-up, a check, and a little for its verdict to arrive.
const LONGEST_WARM_UP: u64 = 2000 + TIMEOUT + 100;

pub struct Run {
    pub around: Surroundings,
    pub process: Process,
    pub clients: Clients,
    /// What a load would read. `None` is a file with a mistake.
    pub on_disk: Option<File>,
    /// The last that was wholly in effect, and those accepted since.
    pub files: Vec<File>,
    /// When the latest file was accepted, until it is reported as in effect.
    pub loading_since: Option<Moment>,
    /// Until then, a change in DNS may still be being warmed.
    pub dns_settled_at: Moment,
    pub unanswered: Vec<RequestId>,
    pub successor: Option<Successor>,
    /// How long the next upgrade's commit takes to come.
    pub commit_delay: u64,
    issued: u64,
}

pub struct Successor {
    process: Process,
    file: File,
    started: Moment,
    /// Set once it is warm.
    commit_at: Option<Moment>,
    /// How many answers the old process had taken when it made its offer.
    answers_at_offer: usize,
}

impl Run {
    pub fn start(file: File, world: World, seed: u64) -> Checked<Self> {
        let now = Moment(1_000_000);
        let mut run = Self {
            around: Surroundings {
                world,
                network: Network::Quick,
                rng: fastrand::Rng::with_seed(seed),
                now,
            },
            process: Process::start(&file, None, now),
            clients: Clients::default(),
            on_disk: Some(file.clone()),
            files: vec![file],
            loading_since: None,
            dns_settled_at: now,
            unanswered: Vec::new(),
            successor: None,
            commit_delay: 0,
            issued: 0,
        };
        run.poll()?;
        Ok(run)
    }

    /// All is lost, but for what was saved. The first poll is left to the caller.
    pub fn restart(&mut self, file: File) {
        let saved = self.process.saved.take();
        (self.clients, self.successor, self.loading_since) = (Clients::default(), None, None);
        self.unanswered.clear();
        self.process = Process::start(&file, None, self.around.now);
        self.files = vec![file];
        self.dns_settled_at = self
            .dns_settled_at
            .max(self.around.now.plus_millis(LONGEST_WARM_UP));
        if let Some(saved) = &saved {
            self.process.controller.restore(saved);
        }
    }

    /// The latest that was accepted.
    pub fn file(&self) -> &File {
        &self.files[self.files.len() - 1]
    }

    pub fn request(&mut self, event: impl FnOnce(RequestId) -> Event) -> Checked {
        self.issued += 1;
        self.unanswered.push(RequestId(self.issued));
        let event = event(RequestId(self.issued));
        self.process.controller.handle(event, self.around.now);
        self.poll()
    }

    pub fn wait(&mut self, millis: u64) -> Checked {
        let end = self.around.now.plus_millis(millis);
        loop {
            let now = self.around.now;
            let successor = self
                .successor
                .as_ref()
                .map(|s| s.commit_at.unwrap_or(s.process.wake_at(now)));
            let next = self.process.wake_at(now).min(self.clients.wake_at());
            let next = next.min(successor.unwrap_or(Moment::NEVER));
            ensure!(
                Settling,
                next > now,
                "the controller asks to be woken at once, again"
            );
            self.around.now = next.min(end);
            self.process.deliver(self.around.now);
            self.poll()?;
            if end <= next {
                return Ok(());
            }
        }
    }

    /// Goes on until nothing more happens at this moment.
    pub fn poll(&mut self) -> Checked {
        let now = self.around.now;
        for _ in 0..1000 {
            let mut fed = false;
            let before = self.process.snapshot.clone();
            for effect in self.process.controller.poll(now) {
                if let Some(effect) = self.process.carry_out(effect, &mut self.around)? {
                    fed |= self.carry_out(effect)?;
                }
            }
            if fed || self.poll_successor()? {
                continue;
            }
            let process = &mut self.process;
            let waiting = self
                .clients
                .0
                .iter()
                .any(|client| client.connection.is_none());
            if waiting {
                self.clients
                    .pick(&self.files[self.files.len() - 1], process, &mut self.around)?;
            }
            if waiting || !Arc::ptr_eq(&before, &process.snapshot) {
                state_rules::check_counts(&process.snapshot, &self.clients)?;
                state_rules::check_all_closed(&process.snapshot, &self.clients)?;
            }
            process.histories.check(&process.snapshot)?;
            process
                .histories
                .check_pace(&process.snapshot, &process.probes, now)?;
            let late = self
                .loading_since
                .is_some_and(|since| now.0 > since.0 + LONGEST_WARM_UP);
            ensure!(Reloading, !late, "a reload waits past its bound");
            if !self.clients.advance(process, now)? && process.wake_at(now) > now {
                return Ok(());
            }
        }
        ensure!(Settling, false, "one moment has no end");
        Ok(())
    }

    /// Returns whether the controller got an event in answer.
    fn carry_out(&mut self, effect: Effect) -> Checked<bool> {
        let now = self.around.now;
        match effect {
            Effect::Publish(snapshot) => self.publish(snapshot, None)?,
            Effect::Review(pools) => self.clients.review(&pools, &self.process.snapshot, now)?,
            Effect::CountClients => self.clients.count_towards_limits(&self.process.snapshot),
            Effect::Load(_, request) => {
                let outcome = self
                    .on_disk
                    .as_ref()
                    .map(process::load)
                    .ok_or_else(rejection);
                self.process
                    .controller
                    .handle(Event::Loaded(outcome, request), now);
                if let Some(file) = &self.on_disk {
                    self.process.note_load(file);
                    self.files.push(file.clone());
                    self.loading_since = Some(now);
                }
                return Ok(true);
            }
            Effect::Reloaded(_, requests) => {
                ensure!(
                    Reloading,
                    self.loading_since.take().is_some(),
                    "a reload is reported twice"
                );
                self.files.drain(..self.files.len() - 1);
                self.process.note_load(&self.files[0]);
                state_rules::check_in_effect(self.file(), &self.process.snapshot)?;
                self.answered(requests)?;
            }
            Effect::Rejected(_, request)
            | Effect::UpgradeRefused(_, request)
            | Effect::UpgradeFailed(_, request) => self.answered(request)?,
            Effect::Done(_, request) | Effect::Decline(_, request) => self.answered([request])?,
            Effect::StartSuccessor(state) => return self.start_successor(&state),
            Effect::HandOver(state, request) => {
                self.answered(request)?;
                self.hand_over(&state)?;
                return Ok(true);
            }
            _ => {}
        }
        Ok(false)
    }

    fn answered(&mut self, requests: impl IntoIterator<Item = RequestId>) -> Checked {
        for request in requests {
            ensure!(
                Reloading,
                self.unanswered.contains(&request),
                "{request:?} is answered twice"
            );
            self.unanswered.retain(|other| *other != request);
        }
        Ok(())
    }

    /// `replaced` is the last snapshot of the old process, for the first after an upgrade.
    fn publish(&mut self, after: Arc<Snapshot>, replaced: Option<Arc<Snapshot>>) -> Checked {
        let is_upgrade = replaced.is_some();
        let own = std::mem::replace(&mut self.process.snapshot, after.clone());
        let transition = Transition {
            before: &replaced.unwrap_or(own),
            after: &after,
            is_upgrade,
        };
        transition.check()?;
        transition.inform(&mut self.clients);
        match self.files.len() {
            1 => Ok(()),
            _ => state_rules::check_routes(&self.files, &after),
        }
    }

    fn start_successor(&mut self, state: &State) -> Checked<bool> {
        let now = self.around.now;
        ensure!(
            Reloading,
            self.loading_since.is_none(),
            "an upgrade begins during a reload"
        );
        let Some(file) = self.on_disk.clone() else {
            self.process
                .controller
                .handle(Event::UpgradeFailed("declined".into()), now);
            return Ok(true);
        };
        let mut process = Process::start(&file, Some(&process::sent(state)), now);
        process.last_good = self.process.last_good;
        process.note_load(&file);
        self.successor = Some(Successor {
            process,
            file,
            started: now,
            commit_at: None,
            answers_at_offer: self.process.answers_taken,
        });
        Ok(false)
    }

    /// Returns whether the old process got an event.
    fn poll_successor(&mut self) -> Checked<bool> {
        let (Some(successor), now) = (&mut self.successor, self.around.now) else {
            return Ok(false);
        };
        if successor.commit_at.is_none() {
            ensure!(
                Reloading,
                now.0 <= successor.started.0 + LONGEST_WARM_UP,
                "an upgrade waits past its bound"
            );
            successor.process.deliver(now);
            for effect in successor.process.controller.poll(now) {
                match successor.process.carry_out(effect, &mut self.around)? {
                    Some(Effect::Publish(snapshot)) => successor.process.snapshot = snapshot,
                    Some(Effect::Warm) => {
                        successor.commit_at = Some(now.plus_millis(self.commit_delay))
                    }
                    _ => {}
                }
            }
        }
        let is_due = successor.commit_at.is_some_and(|at| at <= now);
        if is_due {
            self.process.controller.handle(Event::SuccessorReady, now);
        }
        Ok(is_due)
    }

    fn hand_over(&mut self, state: &State) -> Checked {
        let (successor, now) = (self.successor.take().unwrap(), self.around.now);
        let same_answers = successor.process.answers_taken == 0
            && self.process.answers_taken == successor.answers_at_offer;
        let is_same = successor.file == *self.file()
            && same_answers
            && successor.commit_at == Some(successor.started.plus_millis(self.commit_delay));
        let old = std::mem::replace(&mut self.process, successor.process);
        let observed = view::observe(&old.snapshot, Detail::Everything);
        for (own, old) in self.process.last_good.iter_mut().zip(old.last_good) {
            own.least = if old.most == 0 { own.least } else { old.least };
            own.most |= old.most;
        }
        self.process.note_load(&successor.file);
        self.files = vec![successor.file];

        let controller = &mut self.process.controller;
        controller.handle(
            Event::TookOver {
                state: Some(process::sent(state)),
                own: Vec::new(),
            },
            now,
        );
        for effect in controller.poll(now) {
            if let Some(Effect::Publish(snapshot)) =
                self.process.carry_out(effect, &mut self.around)?
            {
                self.process.snapshot = snapshot;
            }
        }
        self.process.controller.handle(Event::PredecessorGone, now);
        let snapshot = self.process.snapshot.clone();
        self.clients.hand_over(&old.snapshot, &mut self.process);
        self.process
            .histories
            .inherit(&old.histories, &old.snapshot, &snapshot, now);
        self.publish(snapshot.clone(), Some(old.snapshot))?;
        state_rules::check_in_effect(self.file(), &snapshot)?;
        if is_same {
            let difference =
                view::difference(&observed, &view::observe(&snapshot, Detail::Everything));
            ensure!(
                Sameness,
                difference.is_none(),
                "in an upgrade, {}",
                difference.unwrap()
            );
        }
        let pools = Vec::from_iter(snapshot.pools.iter().map(|pool| pool.state.id));
        self.clients.review(&pools, &snapshot, now)?;
        if self.on_disk.as_ref() != Some(self.file()) {
            self.process
                .controller
                .handle(Event::Saved(Ok(Vec::new())), now);
        }
        self.process.deliver(now);
        Ok(())
    }
}

fn rejection() -> Rejection {
    Rejection {
        others: Vec::new(),
        at: "lb.toml:1:1".into(),
        reason: "unknown key".into(),
        diagnostic: String::new(),
    }
}
