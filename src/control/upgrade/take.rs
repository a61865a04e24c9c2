//! The new process's side of a handover.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use tracing::info;

use super::cargo::{self, Arrival};
use super::channel::{Channel, invalid, out_of_turn};
use super::format::{FORMATS, Message, Offer, PoolRecord};
use super::totals::Totals;
use super::{HANDOVER_VARIABLE, Step};
use crate::config::Config;
use crate::control::balancer::{Balancer, ControlSocket};
use crate::control::reload::Prepared;
use crate::control::sockets::{Bound, Sockets};
use crate::control::{Error, Event, Events, lookups};
use crate::proxy::Shared;

/// The process that this one is to replace.
pub struct Predecessor(Channel);

/// What it offered, before the connections.
pub struct Inheritance {
    offer: Box<Offer>,
    descriptors: Vec<OwnedFd>,
}

/// What it sends after the commit.
pub enum Sequel {
    Connections(Vec<Arrival>),
    /// Its last totals, unless it died. Dropping the channel tells it that they are counted.
    Done(Option<Totals>, Predecessor),
}

impl Predecessor {
    /// `None` unless this process was started for an upgrade.
    pub fn meet() -> io::Result<Option<(Self, Inheritance)>> {
        if std::env::var_os(HANDOVER_VARIABLE).is_none() {
            return Ok(None);
        }
        let channel = Channel(io::stdin().as_fd().try_clone_to_owned()?.into());
        rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
        channel.say(&Message::Hello {
            version: env!("CARGO_PKG_VERSION").into(),
            formats: FORMATS.into(),
        })?;
        let frame = channel.receive()?;
        let (Message::Offer(offer), descriptors) = (frame.message, frame.descriptors) else {
            return Err(out_of_turn());
        };
        if offer
            .format
            .is_some_and(|format| !FORMATS.contains(&format))
        {
            return Err(invalid("the old process chose an unknown handover format"));
        }
        Ok(Some((Self(channel), Inheritance { offer, descriptors })))
    }

    /// The old process logs the reason, in the log that the two share.
    pub fn decline(&self, error: &Error) -> Error {
        let reason = match error {
            Error::Config(diagnostic) => format!("{}: {}", diagnostic.at(), diagnostic.reason()),
            other => other.to_string(),
        };
        let _ = self.0.say(&Message::Declined { reason });
        Error::Reported
    }

    /// Holds what arrives, untouched, until the old process commits it.
    fn await_commit(&self) -> io::Result<(Vec<Arrival>, Totals)> {
        self.0.say(&Message::Ready)?;
        let mut arrivals = Vec::new();
        loop {
            let frame = self.0.receive()?;
            match frame.message {
                Message::Sync => self.0.say(&Message::Received)?,
                Message::Commit { totals } => return Ok((arrivals, totals)),
                _ => arrivals.append(&mut cargo::unpack(frame)?),
            }
        }
    }

    fn relay_sequels(self, events: &Events) {
        let totals = loop {
            let Ok(frame) = self.0.receive() else {
                break None;
            };
            if let Message::Done { totals } = frame.message {
                break Some(totals);
            }
            if let Ok(arrivals) = cargo::unpack(frame) {
                let _ = events.send(Event::Sequel(Sequel::Connections(arrivals)));
            }
        };
        let _ = events.send(Event::Sequel(Sequel::Done(totals, self)));
    }
}

impl Inheritance {
    /// Makes the old process's listeners this one's, and returns its control socket.
    pub fn unpack(&mut self, sockets: &mut Sockets, shared: &Shared) -> Option<ControlSocket> {
        let mut descriptors = std::mem::take(&mut self.descriptors).into_iter();
        let listener = descriptors.next()?.into();
        let mut rest = descriptors.map(|descriptor| Arc::new(descriptor.into()));
        for record in &self.offer.listeners {
            let own = rest.by_ref().take(record.sockets).collect();
            sockets
                .bound
                .push(Bound::new(record.label.clone(), own, false, shared));
        }
        sockets.activated.extend(rest.take(self.offer.activated));
        let path = self.offer.control_socket.clone();
        Some(ControlSocket { listener, path })
    }

    /// Gives `balancer` what the old process knew, and returns what it knew of each pool.
    pub fn restore(&self, balancer: &mut Balancer, config: &Config) -> &[PoolRecord] {
        let Some(state) = &self.offer.state else {
            return &[];
        };
        balancer.started_at = state.started_at;
        balancer.upgrade.count = state.upgrades + 1;
        balancer.reloads.applied = state.reloads_applied;
        balancer.reloads.rejected = state.reloads_rejected;
        let answers: HashMap<_, _> = state
            .answers
            .iter()
            .map(|a| ((a.query.clone(), a.discovers), &a.found))
            .collect();
        for query in config.pools.iter().flat_map(lookups::queries) {
            if let Some(&found) = answers.get(&(query.to_string(), query.discovers())) {
                balancer
                    .lookups
                    .answers
                    .insert(query.clone(), Ok(found.clone()));
            }
        }
        &state.pools
    }
}

impl Balancer {
    pub async fn take_over(
        &mut self,
        predecessor: Predecessor,
        inheritance: Inheritance,
        prepared: Prepared,
        began: Instant,
    ) -> Result<(), Error> {
        let (arrivals, totals) = match predecessor.await_commit() {
            Ok(committed) => committed,
            Err(error) => return Err(predecessor.decline(&Error::Start(error.to_string()))),
        };
        self.apply(prepared, began).await?;
        let connections = arrivals.len();
        self.shared
            .adopt(cargo::admit(arrivals, &self.shared))
            .await?;
        self.narrator.say(move || info!(connections, "took over"));
        // Without the old process's verdicts, a client with nowhere to go waits for a first check.
        self.open().await?;
        self.add_totals(&totals, &Totals::new());

        if inheritance.offer.control_socket != self.control_socket.path {
            let _ = std::fs::remove_file(&inheritance.offer.control_socket);
        }
        if inheritance.offer.format.is_some() {
            let events = self.events.clone();
            let thread = std::thread::Builder::new().name("ringlb-upgrade".into());
            if thread
                .spawn(move || predecessor.relay_sequels(&events))
                .is_ok()
            {
                self.upgrade.step = Step::Receiving(totals);
            }
        }
        Ok(())
    }

    pub async fn take_sequel(&mut self, sequel: Sequel) -> Result<(), Error> {
        match sequel {
            Sequel::Connections(arrivals) => {
                self.shared
                    .adopt(cargo::admit(arrivals, &self.shared))
                    .await?;
            }
            Sequel::Done(last, predecessor) => {
                let step = std::mem::replace(&mut self.upgrade.step, Step::Idle);
                if let (Step::Receiving(counted), Some(last)) = (step, last) {
                    self.add_totals(&last, &counted);
                }
                drop(predecessor);
            }
        }
        Ok(())
    }
}
