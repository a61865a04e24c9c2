//! A worker's clients that are still in set-up.
//!
//! Each is kept in a list and not in its task, so that a command can reach it while the task waits
//! for a hello, for room or for a connect. Joining the list takes no allocation or system call.

use std::cell::{RefCell, RefMut};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, Waker};

use slab::Slab;

use super::client::{Client, Request, RoutedClient};
use super::listed::Stage;
use crate::net::poller::next_turn;
use crate::net::stream::ResetOnDrop;
use crate::net::watched::Watched;
use crate::pool::{PoolId, UpstreamId};

/// A scan lets traffic run after this many slots.
const SCAN_STRIDE: usize = 256;

#[derive(Default)]
pub struct PendingClients(Rc<RefCell<Slab<Entry>>>);

pub struct Entry {
    pub client: Client,
    pub place: Place,
    /// Until the admit step, its address may still be that of a proxy in front of it.
    admitted: bool,
    closed: bool,
    /// Wakes its task when it is closed.
    task: Option<Waker>,
}

impl Entry {
    /// Has its task reset it. See [`CloseSignal`].
    pub fn close(&mut self) {
        self.closed = true;
        self.task.take().into_iter().for_each(Waker::wake);
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }
}

/// How far a client has come, for listings.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub pool: Option<PoolId>,
    /// The one that is being dialled.
    pub upstream: Option<UpstreamId>,
    pub failing_over: bool,
    /// In a failover, the former upstream, if the client may still go back to it.
    pub leaving: Option<UpstreamId>,
}

impl Place {
    pub fn stage(self) -> Stage {
        match (self.pool, self.upstream) {
            _ if self.failing_over => Stage::FailingOver,
            (None, _) => Stage::Hello,
            (Some(_), None) => Stage::Queued,
            (Some(_), Some(_)) => Stage::Connecting,
        }
    }
}

impl PendingClients {
    pub fn insert(&self, client: Client) -> ClientHandle {
        let entry = Entry {
            client,
            place: Place::default(),
            admitted: false,
            closed: false,
            task: None,
        };
        ClientHandle {
            index: self.0.borrow_mut().insert(entry),
            list: self.0.clone(),
        }
    }

    pub fn for_each_admitted(&self, mut visit: impl FnMut(&mut Client)) {
        for (_, entry) in self.0.borrow_mut().iter_mut() {
            if entry.admitted {
                visit(&mut entry.client);
            }
        }
    }

    /// Calls `visit` with each client, and lets traffic run in between.
    pub async fn scan(&self, mut visit: impl FnMut(&mut Entry)) {
        let slots = self.0.borrow().capacity();
        for index in 0..slots {
            if index % SCAN_STRIDE == SCAN_STRIDE - 1 {
                next_turn().await;
            }
            if let Some(entry) = self.0.borrow_mut().get_mut(index) {
                visit(entry);
            }
        }
    }

    /// Frees the room that a past flood took.
    pub fn shrink(&self) {
        let mut list = self.0.borrow_mut();
        if list.len() < list.capacity() / 8 {
            list.shrink_to_fit();
        }
    }
}

/// A task's hold on its client. Dropping it takes the client off the list.
pub struct ClientHandle {
    list: Rc<RefCell<Slab<Entry>>>,
    index: usize,
}

impl ClientHandle {
    /// This borrows the whole list, so do not keep it across an `await` or a second call.
    pub fn get(&self) -> RefMut<'_, Client> {
        RefMut::map(self.list.borrow_mut(), |list| &mut list[self.index].client)
    }

    pub fn mark_admitted(&self) {
        self.list.borrow_mut()[self.index].admitted = true;
    }

    /// The same warning holds as for [`Self::get`].
    pub fn place(&self) -> RefMut<'_, Place> {
        RefMut::map(self.list.borrow_mut(), |list| &mut list[self.index].place)
    }

    pub fn close_signal(&self) -> CloseSignal {
        CloseSignal {
            list: self.list.clone(),
            index: self.index,
            id: self.get().id,
        }
    }

    pub fn into_client(self) -> Client {
        self.list.borrow_mut().remove(self.index).client
    }
}

impl Drop for ClientHandle {
    fn drop(&mut self) {
        self.list.borrow_mut().try_remove(self.index);
    }
}

/// Tells a task that an operator has closed its client, whatever it is waiting for.
pub struct CloseSignal {
    list: Rc<RefCell<Slab<Entry>>>,
    index: usize,
    id: u64,
}

impl CloseSignal {
    /// Runs `steps` to their end. `None` if the client is closed first.
    pub fn unless_closed<T>(
        &self,
        mut steps: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |cx| {
            if self.entry().is_some_and(|entry| entry.closed) {
                return Poll::Ready(None);
            }
            let polled = steps.as_mut().poll(cx).map(Some);
            if polled.is_pending()
                && let Some(mut entry) = self.entry()
            {
                entry.task = Some(cx.waker().clone());
            }
            polled
        })
    }

    fn entry(&self) -> Option<RefMut<'_, Entry>> {
        let entry = RefMut::filter_map(self.list.borrow_mut(), |list| list.get_mut(self.index));
        entry.ok().filter(|entry| entry.client.id == self.id)
    }
}

/// A client in the pick and dial steps: a [`RoutedClient`] that this worker lists and watches.
pub struct PendingClient {
    pub client: ClientHandle,
    pub socket: ResetOnDrop<Watched>,
    pub request: Request,
}

impl PendingClient {
    /// Shows listings its pool, and the upstream that it is about to dial, if any.
    pub fn note_place(&self, upstream: Option<UpstreamId>) {
        let mut place = self.client.place();
        (place.pool, place.upstream) = (Some(self.request.pool.state.id), upstream);
    }

    pub fn detach(self) -> RoutedClient {
        RoutedClient {
            socket: ResetOnDrop::new(self.socket.into_inner().into_inner()),
            client: self.client.into_client(),
            request: self.request,
        }
    }
}
