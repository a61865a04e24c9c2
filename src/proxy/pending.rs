//! A worker's clients that are still in set-up.
//!
//! Each is kept in a list and not in its task, so that a command can reach it while the task waits
//! for a hello, for room or for a connect. Joining the list takes no allocation or system call.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use slab::Slab;
use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::client::{Client, Request, RoutedClient};
use crate::net::stream::ResetOnDrop;

#[derive(Default)]
pub struct PendingClients(Rc<RefCell<Slab<Entry>>>);

struct Entry {
    client: Client,
    /// Until the admit step, its address may still be that of a proxy in front of it.
    admitted: bool,
}

impl PendingClients {
    pub fn insert(&self, client: Client) -> ClientHandle {
        let entry = Entry {
            client,
            admitted: false,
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

    pub fn into_client(self) -> Client {
        self.list.borrow_mut().remove(self.index).client
    }
}

impl Drop for ClientHandle {
    fn drop(&mut self) {
        self.list.borrow_mut().try_remove(self.index);
    }
}

/// A client in the pick and dial steps: a [`RoutedClient`] that this worker lists and watches.
pub struct PendingClient {
    pub client: ClientHandle,
    pub socket: ResetOnDrop<AsyncFd<Socket>>,
    pub request: Request,
}

impl PendingClient {
    pub fn detach(self) -> RoutedClient {
        RoutedClient {
            socket: ResetOnDrop::new(self.socket.into_inner().into_inner()),
            client: self.client.into_client(),
            request: self.request,
        }
    }
}
