//! A relay's wait for its upstream's first byte.
//!
//! Until that byte, the client has seen nothing of the upstream, so another can take its place. For
//! that, this keeps what the client has sent, as long as `retry` allows sending it again.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::client::Request;
use super::early::{self, EarlyBytes};
use super::history::{Blame, History};
use crate::config::Retry;
use crate::net::clock;
use crate::pool::{EarlyEnd, Moment};
use crate::wire::MAX_PREAMBLE;
use crate::wire::hello::{self, Extent};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    /// The client's bytes are kept while they may be a ClientHello.
    KeepingHello,
    /// They are kept whatever they are.
    KeepingAll,
    /// There can be no retry, but a failure is still reported.
    Watching,
    /// The upstream has ended its stream. If a reset follows, that was a hang-up.
    HalfClosed,
    /// The upstream has ended its stream, and had reason to.
    Excused,
    /// The client's fate is known.
    #[default]
    Over,
}

/// What, apart from its own ending, makes a connection give up on its upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alarm {
    Ejected,
    /// It has stopped acknowledging.
    Vanished,
    TimedOut,
}

/// What the upstream has been sent, as far as it matters for a retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sent {
    Nothing,
    PartOfHello,
    Hello,
    Other,
}

impl Sent {
    pub fn of(bytes: &[u8]) -> Self {
        match hello::extent(bytes) {
            _ if bytes.is_empty() => Self::Nothing,
            Extent::Part => Self::PartOfHello,
            Extent::Whole => Self::Hello,
            Extent::Other => Self::Other,
        }
    }

    /// Whether a server that waits for the client to speak has anything to answer.
    pub fn is_request(self) -> bool {
        matches!(self, Self::Hello | Self::Other)
    }

    pub fn may_repeat(self, retry: Retry) -> bool {
        retry == Retry::Always || (retry == Retry::Safe && self != Self::Other)
    }
}

#[derive(Default)]
pub struct FirstByteWait {
    pub phase: Phase,
    /// Most connections need none of this, and none does after the first byte.
    pub details: Option<Box<Details>>,
}

#[derive(Default)]
pub struct Details {
    /// All that the client has sent, while the phase keeps it.
    pub bytes: EarlyBytes,
    /// Those of the client's PROXY header, for the next upstream.
    pub tlvs: EarlyBytes,
    pub settings: RetrySettings,
    pub history: History,
}

/// The plain part of [`Details`], which a handover carries as it is.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RetrySettings {
    /// How many of the kept bytes, at their end, a dead upstream refused to take.
    pub refused: usize,
    pub destination: Option<SocketAddr>,
    pub postgres_tls: bool,
    pub retry_until: Option<Moment>,
    /// `reply_timeout` in milliseconds, until the client's first bytes start it.
    pub reply_timeout: Option<u64>,
    pub reply_by: Option<Moment>,
    pub greeting_by: Option<Moment>,
}

impl FirstByteWait {
    /// For an upstream that was connected, and sent `request.early`, at `connected`.
    pub fn new(request: Request, history: History, connected: Moment) -> Self {
        let policy = &request.pool.policy;
        let phase = match policy.retry {
            Retry::Safe if hello::may_open(&request.early, &[]) => Phase::KeepingHello,
            Retry::Always if request.early.len() <= MAX_PREAMBLE => Phase::KeepingAll,
            _ => Phase::Watching,
        };
        let keeps = phase != Phase::Watching;
        let settings = RetrySettings {
            refused: 0,
            destination: request.destination.filter(|_| keeps),
            postgres_tls: request.postgres_tls,
            retry_until: request.retry_until,
            reply_timeout: policy.reply_timeout.map(|span| Moment::millis(Some(span))),
            reply_by: None,
            greeting_by: policy.greeting_timeout.map(|span| connected.plus(span)),
        };
        let has_spoken = !request.early.is_empty();
        let (bytes, tlvs) = match keeps {
            true => (request.early, request.tlvs),
            false => Default::default(),
        };
        let needed = !bytes.is_empty()
            || !tlvs.is_empty()
            || settings != RetrySettings::default()
            || !history.is_empty();
        let details = needed.then(|| {
            Box::new(Details {
                bytes,
                tlvs,
                settings,
                history,
            })
        });
        let mut wait = Self { phase, details };
        if has_spoken {
            wait.start_reply_timeout(connected);
        }
        wait
    }

    pub fn is_keeping(&self) -> bool {
        matches!(self.phase, Phase::KeepingHello | Phase::KeepingAll)
    }

    /// Whether the upstream has neither spoken nor ended.
    pub fn is_waiting(&self) -> bool {
        self.is_keeping() || self.phase == Phase::Watching
    }

    /// Whether `greeting_timeout` says that the server speaks first.
    pub fn owes_greeting(&self) -> bool {
        (self.details.as_ref()).is_some_and(|details| details.settings.greeting_by.is_some())
    }

    pub fn details(&mut self) -> &mut Details {
        self.details.get_or_insert_default()
    }

    pub fn kept(&self) -> &[u8] {
        self.details.as_ref().map_or(&[], |details| &details.bytes)
    }

    /// What the upstream has had of the `read` bytes that came from the client.
    pub fn sent(&self, read: u64) -> Sent {
        match &self.details {
            _ if read == 0 => Sent::Nothing,
            Some(details) if self.is_keeping() => {
                let taken = details.bytes.len().saturating_sub(details.settings.refused);
                Sent::of(&details.bytes[..taken])
            }
            _ => Sent::Other,
        }
    }

    /// Notes bytes from the client. `taken` is false if the upstream had already failed.
    pub fn keep(&mut self, bytes: &[u8], taken: bool) {
        let kept = self.kept();
        // What never reached the upstream may go to the next, whatever it is.
        let wanted = !taken || self.phase == Phase::KeepingAll || hello::may_open(kept, bytes);
        if wanted && kept.len() + bytes.len() <= MAX_PREAMBLE && early::has_room() {
            let details = self.details();
            details.bytes.extend(bytes);
            details.settings.refused += if taken { 0 } else { bytes.len() };
        } else {
            self.stop_keeping(Phase::Watching);
        }
    }

    pub fn stop_keeping(&mut self, phase: Phase) {
        self.phase = phase;
        if let Some(details) = &mut self.details {
            (details.bytes, details.tlvs) = Default::default();
        }
    }

    /// Call it whenever the client has sent bytes. Returns whether that set a deadline.
    pub fn start_reply_timeout(&mut self, now: Moment) -> bool {
        let Some(Details { settings, .. }) = self.details.as_deref_mut() else {
            return false;
        };
        let timeout = settings.reply_timeout.take();
        if let Some(millis) = timeout {
            settings.reply_by = Some(now.plus_millis(millis));
        }
        timeout.is_some()
    }

    /// The timeout that runs out first, and when.
    pub fn timeout(&self) -> Option<(Moment, EarlyEnd)> {
        let settings = &self
            .details
            .as_ref()
            .filter(|_| self.is_waiting())?
            .settings;
        let reply = settings.reply_by.map(|at| (at, EarlyEnd::NoReply));
        let greeting = settings.greeting_by.map(|at| (at, EarlyEnd::NoGreeting));
        reply.into_iter().chain(greeting).min_by_key(|(at, _)| *at)
    }

    /// When to raise [`Alarm::TimedOut`].
    pub fn deadline(&self) -> Moment {
        let timeout = self.timeout();
        timeout.map_or(Moment::NEVER, |(at, _)| at.plus_millis(clock::LAG_MILLIS))
    }

    /// For a handover, along with [`Self::kept`]. `None` once the wait is over.
    pub fn record(&self) -> Option<FirstByteRecord> {
        let details = self.details.as_deref();
        let has_failed = |history: &History| {
            history.failed_before_upgrade
                || history.failures.iter().any(|f| f.blame == Blame::Always)
        };
        (self.phase != Phase::Over).then(|| FirstByteRecord {
            phase: self.phase,
            kept: self.kept().len(),
            tlvs: details
                .map(|details| details.tlvs.to_vec())
                .unwrap_or_default(),
            failed: details.is_some_and(|details| has_failed(&details.history)),
            settings: details.map(|details| details.settings).unwrap_or_default(),
        })
    }

    pub fn from_record(record: &FirstByteRecord, kept: &[u8]) -> Self {
        let mut wait = Self {
            phase: record.phase,
            ..Self::default()
        };
        let has_bytes = !kept.is_empty() || !record.tlvs.is_empty();
        if has_bytes || record.failed || record.settings != RetrySettings::default() {
            let details = wait.details();
            (details.bytes, details.settings) = (kept.into(), record.settings);
            details.tlvs = record.tlvs[..].into();
            details.history.failed_before_upgrade = record.failed;
        }
        wait
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FirstByteRecord {
    pub phase: Phase,
    /// How many bytes come with it.
    pub kept: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tlvs: Vec<u8>,
    /// An upstream has failed this client before.
    pub failed: bool,
    #[serde(flatten)]
    pub settings: RetrySettings,
}
