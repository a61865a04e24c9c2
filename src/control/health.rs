//! When probes and failed clients add up to a change in one address's health.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::probe::{ProbeKind, ServiceTest};
use crate::config;
use crate::pool::{AddressState, EarlyEnd, EarlyFailure, Health, Moment};

/// So many different clients are more than one client's doing.
const SEVERAL_CLIENTS: usize = 3;
/// A hang-up within this is no answer to a client's silence. It is short while the suspicion may be
/// one client's doing, since some servers soon tire of a silent client.
const PROMPTLY: Duration = Duration::from_millis(100);
const PROMPTLY_FOR_SEVERAL: Duration = Duration::from_millis(500);
/// Passes that bring back an address whose last return was followed by failed clients only.
const RISE_AFTER_RELAPSE: u32 = 8;

/// It is handed to the next process as it stands, so a new field needs a default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HealthTracker {
    pub health: Health,
    /// When `health` last changed.
    pub since: Moment,
    /// Probes in a row that contradict `health`.
    run: u32,
    /// What clients found wrong, which the pool's check may not see.
    retest: Option<Retest>,
    /// It came back by `retest`, and has served no client since.
    unproven: bool,
    /// It has passed no check since another server claimed its role.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_doubt: bool,
    #[serde(skip)]
    suspicion: Option<Suspicion>,
}

/// What has to pass besides the check, for an address to come back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Retest {
    Connect,
    Service(ServiceTest),
}

/// The clients that an address has failed after accepting them, since it last served one.
#[derive(Clone, Debug, PartialEq)]
struct Suspicion {
    failed: Vec<IpAddr>,
    served_elsewhere: Vec<IpAddr>,
    latest: EarlyEnd,
    /// Replays a ClientHello that another upstream answered.
    hello: Option<ServiceTest>,
}

impl HealthTracker {
    pub fn new(health: Health, since: Moment) -> Self {
        Self {
            // Whether clients or a check found it down is unknown.
            retest: health.is_down().then_some(Retest::Connect),
            health,
            since,
            run: 0,
            unproven: false,
            in_doubt: false,
            suspicion: None,
        }
    }

    /// `other_port` says whether the check goes to a port that clients do not use.
    pub fn next_check(&self, other_port: bool) -> ProbeKind {
        match &self.retest {
            Some(Retest::Service(test)) => ProbeKind::CheckAndTest(test.clone()),
            Some(Retest::Connect) if other_port => ProbeKind::CheckAndConnect,
            _ => ProbeKind::Check,
        }
    }

    /// The first check decides alone.
    pub fn passed(&mut self, settings: &config::Health, now: Moment) {
        let rise = match self.health {
            Health::Up => {
                (self.run, self.in_doubt) = (0, false);
                return;
            }
            // A server on standby was sound all along, so a promotion counts at once.
            Health::Pending | Health::Standby => 1,
            Health::Down(_) if self.unproven => settings.rise.get().max(RISE_AFTER_RELAPSE),
            Health::Down(_) => settings.rise.get(),
        };
        self.run += 1;
        if self.run >= rise {
            self.unproven = matches!(self.retest.take(), Some(Retest::Service(_)));
            self.turn(Health::Up, now);
        }
    }

    /// The server itself has said so, so one check is enough.
    pub fn standby(&mut self, now: Moment) {
        (self.run, self.retest) = (0, None);
        if self.health != Health::Standby {
            self.turn(Health::Standby, now);
        }
    }

    /// `failed_connects` are those of clients since one succeeded. They count as failed checks.
    pub fn failed(
        &mut self,
        reason: Arc<str>,
        failed_connects: u32,
        settings: &config::Health,
        now: Moment,
    ) {
        match self.health {
            Health::Pending => self.turn(Health::Down(reason), now),
            Health::Down(_) => (self.health, self.run) = (Health::Down(reason), 0),
            Health::Up | Health::Standby => {
                self.run += 1;
                self.connect_failed(reason, failed_connects, settings, now);
            }
        }
    }

    pub fn connect_failed(
        &mut self,
        reason: Arc<str>,
        failed_connects: u32,
        settings: &config::Health,
        now: Moment,
    ) {
        let failures = self.run.saturating_add(failed_connects);
        if self.health.is_sound() && failures >= settings.fall.get() {
            self.retest = (failed_connects > 0).then_some(Retest::Connect);
            self.unproven = false;
            self.turn(Health::Down(reason), now);
        }
    }

    /// A failed client only makes the address a suspect, unless several were served elsewhere.
    pub fn failed_early(&mut self, failure: EarlyFailure, state: &AddressState, now: Moment) {
        if self.health != Health::Up {
            return;
        }
        self.clear_if_serving(state);
        let suspicion = self.suspicion.get_or_insert_with(|| Suspicion {
            failed: Vec::new(),
            served_elsewhere: Vec::new(),
            latest: failure.how,
            hello: None,
        });
        suspicion.latest = failure.how;
        note_client(&mut suspicion.failed, failure.client);
        if failure.served_elsewhere {
            note_client(&mut suspicion.served_elsewhere, failure.client);
            if let Some(hello) = failure.hello {
                let postgres = failure.postgres_tls;
                suspicion.hello = Some(ServiceTest::AnswersHello { hello, postgres });
            }
        }
        if suspicion.served_elsewhere.len() == SEVERAL_CLIENTS {
            let reason = match failure.how {
                EarlyEnd::HungUp => "it accepts clients and hangs up",
                EarlyEnd::Reset => "it accepts clients and resets them",
                EarlyEnd::NoReply => "it accepts clients and does not reply",
                EarlyEnd::NoGreeting => "it accepts clients and does not greet them",
            };
            self.eject_suspect(reason.into(), now);
        }
    }

    /// The probe that would confirm the suspicion, if there still is one.
    pub fn confirmation(&mut self, state: &AddressState) -> Option<ServiceTest> {
        self.clear_if_serving(state);
        self.suspicion.as_ref().map(Suspicion::test)
    }

    pub fn confirmed(&mut self, reason: Arc<str>, state: &AddressState, now: Moment) {
        self.clear_if_serving(state);
        self.eject_suspect(reason, now);
    }

    fn clear_if_serving(&mut self, state: &AddressState) {
        if state.take_replied() {
            (self.suspicion, self.unproven) = (None, false);
        }
    }

    fn eject_suspect(&mut self, reason: Arc<str>, now: Moment) {
        if let Some(suspicion) = self.suspicion.take() {
            let test = suspicion.test();
            self.retest = Some(Retest::Service(suspicion.hello.unwrap_or(test)));
            self.turn(Health::Down(reason), now);
        }
    }

    fn turn(&mut self, health: Health, now: Moment) {
        (self.health, self.since, self.run) = (health, now, 0);
        (self.suspicion, self.in_doubt) = (None, false);
    }
}

impl Suspicion {
    /// It sends nothing of a client's, so no client can make it fail.
    fn test(&self) -> ServiceTest {
        let wait = match self.failed.len() {
            SEVERAL_CLIENTS => PROMPTLY_FOR_SEVERAL,
            _ => PROMPTLY,
        };
        match self.latest {
            EarlyEnd::HungUp | EarlyEnd::Reset => ServiceTest::StaysOpen { wait },
            EarlyEnd::NoReply => ServiceTest::Responds,
            EarlyEnd::NoGreeting => ServiceTest::Greets,
        }
    }
}

/// An IPv6 client can choose any address in its /64, so the network is what counts.
fn note_client(clients: &mut Vec<IpAddr>, client: IpAddr) {
    let client = match client {
        IpAddr::V4(_) => client,
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
    };
    if clients.len() < SEVERAL_CLIENTS && !clients.contains(&client) {
        clients.push(client);
    }
}
