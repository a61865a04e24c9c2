//! A count of open connections that one can wait on.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::Notify;

/// Entering and leaving are atomic operations alone while nobody waits.
#[derive(Default)]
pub struct Gate {
    open: AtomicUsize,
    waiting: AtomicUsize,
    vacated: Notify,
    /// How many of those waiting are [`Retrier`]s.
    retrying: AtomicUsize,
    vacated_for_retriers: Notify,
}

impl Gate {
    pub fn open(&self) -> usize {
        self.open.load(SeqCst)
    }

    pub fn waiting(&self) -> usize {
        self.waiting.load(SeqCst)
    }

    /// Takes a place if fewer than `limit` are taken.
    pub fn try_enter(&self, limit: usize) -> bool {
        let step = |open| (open < limit).then_some(open + 1);
        self.open.fetch_update(SeqCst, SeqCst, step).is_ok()
    }

    /// Takes a place whatever the limit.
    pub fn enter(&self) {
        self.open.fetch_add(1, SeqCst);
    }

    /// Gives back a place that was never used, so nobody gains by being woken.
    pub fn back_out(&self) {
        self.open.fetch_sub(1, SeqCst);
    }

    pub fn leave(&self) {
        self.back_out();
        self.wake();
    }

    /// Has the retriers look again, or else the longest waiter.
    pub fn wake(&self) {
        if self.waiting() == 0 {
            return;
        }
        match self.retrying.load(SeqCst) {
            0 => self.vacated.notify_one(),
            _ => self.vacated_for_retriers.notify_waiters(),
        }
    }

    /// Join before looking for a place, so that none vacated in between is missed.
    pub fn join_waiters(&self) -> Waiter<'_> {
        self.waiting.fetch_add(1, SeqCst);
        Waiter(self)
    }

    /// Like [`Self::join_waiters`], for a client that an upstream has failed.
    pub fn join_retriers(&self) -> Retrier<'_> {
        self.retrying.fetch_add(1, SeqCst);
        Retrier(self.join_waiters())
    }
}

pub struct Waiter<'a>(&'a Gate);

impl Waiter<'_> {
    pub async fn woken(&self) {
        self.0.vacated.notified().await;
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, SeqCst);
    }
}

/// A waiter that has had its turn once, and so goes before the others. It cannot use every place,
/// so it passes on those that it leaves.
pub struct Retrier<'a>(Waiter<'a>);

impl Retrier<'_> {
    /// Calls `look` now, and whenever a place is vacated, until it finds something.
    pub async fn find<T>(&self, mut look: impl FnMut() -> Option<T>) -> T {
        let gate = self.0.0;
        loop {
            let vacated = gate.vacated_for_retriers.notified();
            if let Some(found) = look() {
                return found;
            }
            gate.vacated.notify_one();
            vacated.await;
        }
    }
}

impl Drop for Retrier<'_> {
    fn drop(&mut self) {
        let gate = self.0.0;
        gate.retrying.fetch_sub(1, SeqCst);
        gate.vacated.notify_one();
    }
}
