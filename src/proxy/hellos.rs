//! A worker's clients that have not finished their hello, oldest first.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;

use crate::net::clock;
use crate::pool::{ListenerId, ListenerState, Moment};

/// The number grows with each client, so a listener's oldest sorts first.
type HelloKey = (ListenerId, u64);

#[derive(Default)]
pub struct PendingHellos {
    /// Dropping the sender evicts the client.
    waiting: RefCell<BTreeMap<HelloKey, (Moment, oneshot::Sender<()>)>>,
    next_number: Cell<u64>,
}

impl PendingHellos {
    /// Lists a client until this future is dropped. Returns if the client is evicted.
    pub async fn evicted(&self, listener: &ListenerState, worker: usize) {
        let key = (
            listener.id,
            self.next_number.replace(self.next_number.get() + 1),
        );
        let (evict, evicted) = oneshot::channel();
        self.waiting.borrow_mut().insert(key, (clock::now(), evict));
        let entry = Entry {
            hellos: self,
            listener,
            worker,
            key,
        };
        entry.publish_oldest();
        let _ = evicted.await;
    }

    pub fn evict_oldest(&self, listener: ListenerId, waiting_since: Moment) {
        if let Some((key, since)) = self.oldest(listener)
            && since <= waiting_since
        {
            self.waiting.borrow_mut().remove(&key);
        }
    }

    fn oldest(&self, listener: ListenerId) -> Option<(HelloKey, Moment)> {
        let waiting = self.waiting.borrow();
        let (key, (since, _)) = waiting.range((listener, 0)..=(listener, u64::MAX)).next()?;
        Some((*key, *since))
    }
}

struct Entry<'a> {
    hellos: &'a PendingHellos,
    listener: &'a ListenerState,
    worker: usize,
    key: HelloKey,
}

impl Entry<'_> {
    fn publish_oldest(&self) {
        let oldest = self.hellos.oldest(self.listener.id);
        let since = oldest.map_or(Moment::NEVER, |(_, since)| since);
        self.listener.oldest_hello[self.worker].store(since.0, Relaxed);
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.hellos.waiting.borrow_mut().remove(&self.key);
        self.publish_oldest();
    }
}
