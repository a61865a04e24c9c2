//! The data path's clock.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

use crate::config::Timeout;
use crate::pool::Moment;

/// How far [`now`] may be behind. Deadlines add it, so that none comes early.
pub const LAG_MILLIS: u64 = 10;

/// Costs a few nanoseconds, so it can be read for every message.
pub fn now() -> Moment {
    let time = clock_gettime(ClockId::MonotonicCoarse);
    Moment(time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000)
}

pub fn unix_seconds() -> f64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    elapsed.unwrap_or_default().as_millis() as f64 / 1000.0
}

/// `None` if the time ran out. Work that never has to wait costs no timer.
pub async fn within<T>(limit: Timeout, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    if let Poll::Ready(outcome) = poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await {
        return Some(outcome);
    }
    match limit {
        Some(limit) => Box::pin(tokio::time::timeout(limit, work)).await.ok(),
        None => Some(work.await),
    }
}
