//! Why a look-up brought no address.

use std::net::SocketAddr;

use crate::control::LookupFailure;

/// Where there are several, the last in this order is the one to report.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Failure {
    #[error("not a valid DNS name")]
    BadName,
    #[error("no such name")]
    NoSuchName,
    #[error("no records")]
    NoRecords,
    #[error("the name is blocked: its only address is 0.0.0.0 or ::")]
    Blocked,
    #[error("the system's resolver failed: {0}")]
    System(String),
    #[error("{0} answered: {1}")]
    Rejected(SocketAddr, String),
    #[error("no answer from {0}: {1}")]
    Silence(SocketAddr, String),
    #[error("cannot read /etc/hosts and /etc/resolv.conf: {0}")]
    Files(String),
}

impl Failure {
    /// Whether a source said that there is no such record, as against failing to say.
    pub fn is_denial(&self) -> bool {
        matches!(self, Self::NoSuchName | Self::NoRecords | Self::Blocked)
    }

    pub fn is_silence(&self) -> bool {
        matches!(self, Self::Silence(..))
    }
}

impl From<Failure> for LookupFailure {
    fn from(failure: Failure) -> Self {
        match failure.is_denial() {
            true => Self::Denied(failure.to_string()),
            false => Self::Unanswered(failure.to_string()),
        }
    }
}
