//! A worker's clients that have not finished their hello, oldest first.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;

use crate::net::clock;
use crate::pool::{ListenerId, ListenerState, Moment};

type Ticket = (ListenerId, u64);

#[derive(Default)]
pub struct HelloLine {
    /// Dropping the sender evicts the client.
    waiting: RefCell<BTreeMap<Ticket, (Moment, oneshot::Sender<()>)>>,
    issued: Cell<u64>,
}

impl HelloLine {
    /// Stands in line until dropped. Returns if the client is evicted.
    pub async fn stand(&self, listener: &ListenerState, worker: usize) {
        let ticket = (listener.id, self.issued.replace(self.issued.get() + 1));
        let (evict, evicted) = oneshot::channel();
        self.waiting
            .borrow_mut()
            .insert(ticket, (clock::now(), evict));
        let place = Place {
            line: self,
            listener,
            worker,
            ticket,
        };
        place.publish_oldest();
        let _ = evicted.await;
    }

    pub fn evict_oldest(&self, listener: ListenerId, waiting_since: Moment) {
        if let Some((ticket, since)) = self.oldest(listener)
            && since <= waiting_since
        {
            self.waiting.borrow_mut().remove(&ticket);
        }
    }

    fn oldest(&self, listener: ListenerId) -> Option<(Ticket, Moment)> {
        let waiting = self.waiting.borrow();
        let (ticket, (since, _)) = waiting.range((listener, 0)..=(listener, u64::MAX)).next()?;
        Some((*ticket, *since))
    }
}

struct Place<'a> {
    line: &'a HelloLine,
    listener: &'a ListenerState,
    worker: usize,
    ticket: Ticket,
}

impl Place<'_> {
    fn publish_oldest(&self) {
        let oldest = self.line.oldest(self.listener.id);
        let since = oldest.map_or(Moment::NEVER, |(_, since)| since);
        self.listener.oldest_hello[self.worker].store(since.0, Relaxed);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.line.waiting.borrow_mut().remove(&self.ticket);
        self.publish_oldest();
    }
}
