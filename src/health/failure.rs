//! Why a probe did not pass, or could not be set up.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::net::outbound;

/// A check that cannot run, such as one whose `ca_file` cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct SetupError {
    /// The key at fault within the pool, such as `health.ca_file`.
    pub setting: &'static str,
    pub reason: String,
}

/// It displays as the reason for the log.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("a sound server in the other role")]
    OtherRole,
    /// This machine ran short of something.
    #[error("{0}")]
    Local(String),
    /// The server cannot be reached, or understood the probe and is not healthy.
    #[error("{0}")]
    Unhealthy(String),
    /// The server took the connection and gave no proper answer. It may not have understood.
    #[error("{0}")]
    NoAnswer(String),
}

impl Failure {
    pub fn of_connect(error: &io::Error) -> Self {
        let reason = outbound::describe(error);
        match error.kind() {
            _ if outbound::is_local_fault(error) => Self::Local(reason),
            io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => Self::NoAnswer(reason),
            _ => Self::Unhealthy(reason),
        }
    }

    /// The same kind of failure, in other words.
    pub fn reword(self, reword: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::OtherRole => self,
            Self::Local(reason) => Self::Local(reword(reason)),
            Self::Unhealthy(reason) => Self::Unhealthy(reword(reason)),
            Self::NoAnswer(reason) => Self::NoAnswer(reword(reason)),
        }
    }
}

/// When a probe's time is up.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub at: Instant,
    pub timeout: Duration,
}

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        let at = Instant::now() + timeout;
        Self { at, timeout }
    }

    /// The outcome of `work`, or the reason `timed out after ...`.
    pub async fn run<T>(self, work: impl Future<Output = T>) -> Result<T, String> {
        let late = |_| {
            format!(
                "timed out after {}",
                humantime::format_duration(self.timeout)
            )
        };
        timeout_at(self.at, work).await.map_err(late)
    }
}
