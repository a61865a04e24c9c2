//! Time and the order of changes, as the data path keeps them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::Timeout;

/// Milliseconds on the system's monotonic clock, so it means the same in another process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(pub u64);

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);

    pub fn plus(self, span: Duration) -> Self {
        self.plus_millis(Self::millis(Some(span)))
    }

    pub fn plus_millis(self, millis: u64) -> Self {
        Self(self.0.saturating_add(millis))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// A timeout in milliseconds. Adding one that is off gives [`Self::NEVER`].
    pub fn millis(timeout: Timeout) -> u64 {
        timeout.map_or(u64::MAX, |span| {
            u64::try_from(span.as_millis()).unwrap_or(u64::MAX)
        })
    }
}

/// Counts the snapshots of this process. It orders events that the clock is too coarse for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64);

/// Counts the files that this process has accepted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LoadId(pub u64);

impl LoadId {
    pub const FIRST: Self = Self(1);
    pub const LAST: Self = Self(u64::MAX);
}
