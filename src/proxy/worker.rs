//! The state of one worker thread, which its tasks share.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use tokio::sync::mpsc;

use super::batch::Batch;
use super::connection::{Connection, ConnectionInfo, DetachedConnection};
use super::first_byte::Phase;
use super::hellos::PendingHellos;
use super::history::Blame;
use super::lookups::Lookups;
use super::pending::PendingClients;
use super::relay::{Buffers, Relay};
use super::shared::Shared;
use super::table::{ConnectionKey, ConnectionTable};
use super::{account, fault};
use crate::net::poller::Poller;
use crate::pool::{Close, EarlyEnd};

pub struct Worker {
    pub index: usize,
    pub shared: Arc<Shared>,
    pub poller: Rc<Poller>,
    pub buffers: RefCell<Buffers>,
    pub batch: Batch,
    /// Clients in set-up.
    pub pending: PendingClients,
    /// Those of them that wait for a hello.
    pub hellos: PendingHellos,
    /// Connections that relay.
    pub table: ConnectionTable,
    pub lookups: Lookups,
    /// Set while connections go to another process.
    pub handover: RefCell<Option<mpsc::UnboundedSender<DetachedConnection>>>,
}

impl Worker {
    pub fn new(index: usize, shared: Arc<Shared>, poller: Rc<Poller>) -> Self {
        Self {
            index,
            poller,
            buffers: RefCell::new(Buffers::new(shared.budget.pipes_per_worker)),
            shared,
            batch: Batch::default(),
            pending: PendingClients::default(),
            hellos: PendingHellos::default(),
            table: ConnectionTable::default(),
            lookups: Lookups::default(),
            handover: RefCell::default(),
        }
    }

    /// Starts a task for one client.
    pub fn spawn(self: &Rc<Self>, steps: impl AsyncFnOnce(&Self) + 'static) {
        tokio::task::spawn_local(self.clone().contain(steps));
    }

    /// Runs one client's steps. A panic in them ends only that client.
    pub async fn contain(self: Rc<Self>, steps: impl AsyncFnOnce(&Self)) {
        let mut steps = pin!(steps(&self));
        poll_fn(|cx| {
            fault::contain(&self.shared, || steps.as_mut().poll(cx)).unwrap_or(Poll::Ready(()))
        })
        .await;
    }

    pub fn is_handing_over(&self) -> bool {
        self.handover.borrow().is_some()
    }

    pub fn hand_over(&self, connection: DetachedConnection) {
        if let Some(handover) = &*self.handover.borrow() {
            let _ = handover.send(connection);
        }
    }

    /// Ends a connection. For any reason but [`Close::Finished`], both peers get a reset.
    pub fn close(&self, key: ConnectionKey, reason: Close) {
        if let Some(Connection { relay, info, .. }) = self.table.remove(key) {
            self.end(relay, info, reason);
        }
    }

    /// [`Self::close`] for a connection that is not in the table.
    pub fn end(&self, mut relay: Relay, mut info: ConnectionInfo, reason: Close) {
        if info.first_byte.phase == Phase::HalfClosed && relay.upstream_failure().is_some() {
            account::not_retried(&self.shared, &mut info, EarlyEnd::HungUp, Blame::Always);
        }
        if reason != Close::Finished {
            relay.reset_on_close();
        }
        // It stops counting against the limits before a peer can see the end and connect again.
        account::closed(&self.shared, info, reason);
        drop(relay);
    }

    pub fn close_where(&self, reason: Close, wanted: impl FnMut(&Connection) -> bool) {
        for key in self.table.keys_where(wanted) {
            self.close(key, reason);
        }
    }
}
