//! An address's health, and what clients can tell about it.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    /// Not checked yet: its first check or look-up has not ended.
    Pending,
    Up,
    /// A sound server, but not in the pool's `role`.
    Standby,
    /// With the reason.
    Down(Arc<str>),
}

impl Health {
    pub fn is_down(&self) -> bool {
        matches!(self, Self::Down(_))
    }

    pub fn is_sound(&self) -> bool {
        matches!(self, Self::Up | Self::Standby)
    }

    /// Whether the two differ in their reason at most.
    pub fn is_like(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    /// An upstream is as healthy as the best of its addresses. The first gives the reason.
    pub fn best<'a>(addresses: impl Iterator<Item = &'a Self>) -> Option<&'a Self> {
        addresses.min_by_key(|health| match health {
            Self::Up => 0,
            Self::Pending => 1,
            Self::Standby => 2,
            Self::Down(_) => 3,
        })
    }
}

/// Why a client's connect failed through the upstream's fault.
#[derive(Debug)]
pub enum ConnectFailure {
    TimedOut,
    Error(io::Error),
}

/// What the data path reports about an address that failed a client.
#[derive(Clone, Debug)]
pub enum ClientFailure {
    /// With the reason.
    Connect(Arc<str>),
    Early(EarlyFailure),
}

/// An address accepted a client, and failed it before its first byte.
#[derive(Clone, Debug)]
pub struct EarlyFailure {
    pub client: IpAddr,
    pub how: EarlyEnd,
    pub served_elsewhere: bool,
    /// The whole ClientHello that it was sent, if that was all.
    pub hello: Option<Arc<[u8]>>,
    /// The hello followed PostgreSQL's request for TLS.
    pub postgres_tls: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EarlyEnd {
    HungUp,
    Reset,
    /// `reply_timeout` ran out.
    NoReply,
    /// `greeting_timeout` ran out.
    NoGreeting,
}
