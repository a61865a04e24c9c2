//! The last hour's traffic, so that a page that is opened after a failure can still show it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::daemon::handle::Handle;
use crate::daemon::status::Totals;

const INTERVAL: Duration = Duration::from_secs(2);
const KEPT: usize = 1800;

/// Oldest first.
#[derive(Default)]
pub struct History(Mutex<VecDeque<Totals>>);

impl History {
    pub async fn record(self: Arc<Self>, handle: Handle) {
        // Not at once: after an upgrade, the old process has yet to hand over its totals.
        let mut ticks = interval_at(Instant::now() + INTERVAL, INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let Ok(totals) = handle.totals().await else {
                return;
            };
            self.add(totals);
        }
    }

    fn add(&self, totals: Totals) {
        let mut samples = self.lock();
        // The clock may have been set back.
        while samples.back().is_some_and(|last| last.time >= totals.time) {
            samples.pop_back();
        }
        if samples.len() == KEPT {
            samples.pop_front();
        }
        samples.push_back(totals);
    }

    pub fn after(&self, time: f64) -> Vec<Totals> {
        let samples = self.lock();
        let newer = samples.iter().filter(|sample| sample.time > time);
        newer.copied().collect()
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Totals>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_bounded_and_stays_in_order_when_the_clock_is_set_back() {
        let history = History::default();
        let add = |time| {
            history.add(Totals {
                time,
                ..Totals::default()
            })
        };
        (1..=2000).map(f64::from).for_each(add);
        assert_eq!(history.after(0.0).len(), KEPT);
        add(1000.5);
        let times = Vec::from_iter(history.after(999.0).iter().map(|sample| sample.time));
        assert_eq!(times, [1000.0, 1000.5]);
    }
}
