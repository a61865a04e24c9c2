//! What a probe is asked, and what it answers.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::Endpoint;
use crate::pool::{AddressId, LoadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProbeId {
    pub(super) address: AddressId,
    pub(super) serial: u64,
}

/// Names a pool's check: that of the pool at this index, in the file of this load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CheckId {
    pub load: LoadId,
    pub pool: usize,
}

#[derive(Clone, Debug)]
pub struct Probe {
    pub id: ProbeId,
    pub check: CheckId,
    pub target: Arc<Target>,
    pub kind: ProbeKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProbeKind {
    /// The pool's check.
    Check,
    /// The check and, if it passes, a connect to the port that clients use.
    CheckAndConnect,
    /// The check and, if it passes, this test.
    CheckAndTest(ServiceTest),
    /// Only this test, of an address that has failed a client.
    Confirm(ServiceTest),
}

/// One address of one upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub pool: String,
    pub upstream: Arc<str>,
    /// Where clients go.
    pub endpoint: Endpoint,
    /// The upstream's name in DNS.
    pub host: Option<Arc<str>>,
    /// The upstream's own. Without it, `health.port` applies.
    pub health_port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    /// A sound server, but not in the `role` that the pool asks for.
    Standby,
    Failed(String),
    /// This machine ran short of something, so nothing was learnt about the upstream.
    Inconclusive(String),
}

/// How to tell a server that serves from one that only accepts connections.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ServiceTest {
    /// It does not hang up on a silent client within `wait`. A half-close is no hang-up.
    StaysOpen { wait: Duration },
    /// It does not hang up at once, and speaks or closes when the client half-closes.
    Responds,
    /// It sends a byte unasked.
    Greets,
    /// It answers this ClientHello, or else one of our own. With `postgres`, an SSLRequest comes first.
    AnswersHello { hello: Arc<[u8]>, postgres: bool },
}
