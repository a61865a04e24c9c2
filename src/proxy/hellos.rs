//! A worker's clients that have not finished their hello, in the order in which a full listener
//! may evict them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::Socket;
use tokio::sync::oneshot;

use crate::net::{clock, raw};
use crate::pool::{ListenerId, ListenerState, Moment};

/// A client has this long to speak, from its connect or from our last answer to it. That covers a
/// round trip to anywhere, and a lost packet.
const GRACE: Duration = Duration::from_secs(1);
/// One that spent its grace in the backlog still gets this long, for us to read what it sent.
const LEAST_GRACE: Duration = Duration::from_millis(50);

/// The listener, when the hello is overdue, and a number that breaks ties.
type HelloKey = (ListenerId, Moment, u64);

#[derive(Default)]
pub struct PendingHellos {
    /// Dropping the sender evicts the client.
    waiting: RefCell<BTreeMap<HelloKey, oneshot::Sender<()>>>,
    next_number: Cell<u64>,
    /// When this worker last had to leave a client in the backlog.
    last_backlog: Cell<Option<Moment>>,
}

impl PendingHellos {
    pub fn note_backlog(&self) {
        self.last_backlog.set(Some(clock::now()));
    }

    /// When a client that we begin to wait for may be evicted.
    ///
    /// Time in the backlog counts. Otherwise each batch of a silent flood would get its own grace,
    /// and those behind it would wait for the sum.
    pub fn overdue_at(&self, socket: &Socket) -> Moment {
        let now = clock::now();
        let backlog = self.last_backlog.get().filter(|&at| now.since(at) < GRACE);
        let info = backlog.and_then(|_| raw::tcp_info(socket));
        let spent = info.map_or(Duration::ZERO, |info| info.since_data_sent);
        now.plus(GRACE.saturating_sub(spent).max(LEAST_GRACE))
    }

    /// Lists a client until this future is dropped. Returns if the client is evicted.
    pub async fn evicted(&self, listener: &ListenerState, worker: usize, overdue_at: Moment) {
        let number = self.next_number.replace(self.next_number.get() + 1);
        let key = (listener.id, overdue_at, number);
        let (evict, evicted) = oneshot::channel();
        self.waiting.borrow_mut().insert(key, evict);
        let entry = Entry {
            hellos: self,
            listener,
            worker,
            key,
        };
        entry.publish_oldest();
        let _ = evicted.await;
    }

    pub fn evict_oldest(&self, listener: ListenerId, overdue_by: Moment) {
        if let Some(key) = self.oldest(listener).filter(|key| key.1 <= overdue_by) {
            self.waiting.borrow_mut().remove(&key);
        }
    }

    fn oldest(&self, listener: ListenerId) -> Option<HelloKey> {
        let all = (listener, Moment(0), 0)..(listener, Moment::NEVER, 0);
        self.waiting.borrow().range(all).next().map(|(key, _)| *key)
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
        let overdue_at = oldest.map_or(Moment::NEVER, |key| key.1);
        self.listener.oldest_hello[self.worker].store(overdue_at.0, Relaxed);
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.hellos.waiting.borrow_mut().remove(&self.key);
        self.publish_oldest();
    }
}
