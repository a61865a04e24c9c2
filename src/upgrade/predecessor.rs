//! The old process, as the new one sees it.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::process::Pid;

use super::channel::{Channel, invalid, out_of_turn};
use super::connections::{self, Arrival};
use super::format::{FORMATS, HANDOVER_VARIABLE, Message, Offer};
use super::totals::Totals;
use crate::control::State;
use crate::logging::history;

pub struct Predecessor(Channel);

/// What it offers, before the connections.
pub struct Inheritance {
    pub offer: Box<Offer>,
    pub descriptors: Vec<OwnedFd>,
}

pub struct Commit {
    pub arrivals: Vec<Arrival>,
    pub totals: Totals,
    pub state: Option<State>,
}

/// What it sends after the commit.
pub enum FollowUp {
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
        let (Message::Offer(mut offer), descriptors) = (frame.message, frame.descriptors) else {
            return Err(out_of_turn());
        };
        if offer
            .format
            .is_some_and(|format| !FORMATS.contains(&format))
        {
            return Err(invalid("the old process chose an unknown handover format"));
        }
        history().merge(std::mem::take(&mut offer.events));
        Ok(Some((Self(channel), Inheritance { offer, descriptors })))
    }

    /// Its process id, if this process is its child.
    pub fn as_parent(&self) -> Option<Pid> {
        if let Ok(peer) = rustix::net::sockopt::socket_peercred(&self.0.0) {
            return rustix::process::getppid().filter(|parent| *parent == peer.pid);
        }
        None
    }

    /// The old process logs the reason, in the log that the two share.
    pub fn decline(&self, reason: String) {
        let _ = self.0.say(&Message::Declined { reason });
    }

    /// Holds what arrives, untouched, until the old process commits it.
    pub fn await_commit(&self) -> io::Result<Commit> {
        self.0.say(&Message::Ready)?;
        let mut arrivals = Vec::new();
        loop {
            let frame = self.0.receive()?;
            match frame.message {
                Message::Sync => self.0.say(&Message::Received)?,
                Message::Commit {
                    totals,
                    state,
                    events,
                } => {
                    history().merge(events);
                    return Ok(Commit {
                        arrivals,
                        totals,
                        state,
                    });
                }
                _ => arrivals.append(&mut connections::unpack(frame)?),
            }
        }
    }

    /// Blocks until the old process is done.
    pub fn follow(self, report: impl Fn(FollowUp)) {
        let totals = loop {
            let Ok(frame) = self.0.receive() else {
                break None;
            };
            if let Message::Done { totals, events } = frame.message {
                history().merge(events);
                break Some(totals);
            }
            if let Ok(arrivals) = connections::unpack(frame) {
                report(FollowUp::Connections(arrivals));
            }
        };
        report(FollowUp::Done(totals, self));
    }
}
