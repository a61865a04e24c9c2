//! A socket that one of a worker's tasks can wait for.

use std::borrow::Borrow;
use std::cell::OnceCell;
use std::future::poll_fn;
use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use socket2::Socket;

use super::poller::{Events, Poller};

/// These last, so they are never forgotten.
const FAILED: Events = Events::ERR.union(Events::HUP);
const ENDED: Events = Events::RDHUP.union(FAILED);
const EDGES: Events = (Events::IN.union(Events::OUT)).union(Events::RDHUP.union(Events::ET));

/// It joins the worker's epoll set at its first wait, which many sockets never have in set-up.
pub struct Watched<S: Borrow<Socket> = Socket> {
    socket: S,
    watch: OnceCell<Watch>,
}

struct Watch {
    poller: Rc<Poller>,
    index: u32,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.poller.waiters.borrow_mut().remove(self.index as usize);
    }
}

impl<S: Borrow<Socket>> Watched<S> {
    pub fn new(socket: S) -> Self {
        let watch = OnceCell::new();
        Self { socket, watch }
    }

    /// Takes it out of the epoll set.
    pub fn into_inner(self) -> S {
        if let Some(watch) = self.watch.get() {
            watch.poller.remove(&self);
        }
        self.socket
    }

    /// For a relay, which changes the watch if there is one. Says whether there is.
    pub fn into_parts(self) -> (S, bool) {
        (self.socket, self.watch.get().is_some())
    }

    /// Ready once a read is worth trying, until [`Self::clear_readable`].
    pub fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(Events::IN | ENDED, cx)
    }

    /// Call it when a read would block.
    pub fn clear_readable(&self) {
        if let Some(Watch { poller, index }) = self.watch.get() {
            poller.waiters.borrow_mut()[*index as usize].seen -= Events::IN;
        }
    }

    /// Whether its peer is known to have sent all that it will.
    pub fn has_ended(&self) -> bool {
        self.watch.get().is_some_and(|Watch { poller, index }| {
            let waiters = poller.waiters.borrow();
            waiters[*index as usize].seen.intersects(ENDED)
        })
    }

    /// Repeats `call` until it no longer says that it would block.
    pub fn poll_read<T>(
        &self,
        cx: &mut Context<'_>,
        mut call: impl FnMut(&Socket) -> Result<T, Errno>,
    ) -> Poll<io::Result<T>> {
        loop {
            ready!(self.poll_readable(cx))?;
            match call(self) {
                Err(Errno::AGAIN) => self.clear_readable(),
                outcome => return Poll::Ready(Ok(outcome?)),
            }
        }
    }

    pub async fn read<T>(
        &self,
        mut call: impl FnMut(&Socket) -> Result<T, Errno>,
    ) -> io::Result<T> {
        poll_fn(|cx| self.poll_read(cx, &mut call)).await
    }

    /// Waits for the outcome of a connect.
    pub async fn established(&self) -> io::Result<()> {
        poll_fn(|cx| self.poll(Events::OUT | FAILED, cx)).await?;
        let seen = |watch: &Watch| watch.poller.waiters.borrow()[watch.index as usize].seen;
        match self.watch.get().map(seen) {
            Some(seen) if !seen.intersects(FAILED) => Ok(()),
            _ => self.take_error()?.map_or(Ok(()), Err),
        }
    }

    /// Returns once the peer can take no more: it has reset, or closed a Unix socket.
    pub async fn abandoned(&self) {
        poll_fn(|cx| self.poll_abandoned(cx)).await;
    }

    /// Until then, room for a write that would have blocked wakes the task too.
    pub fn poll_abandoned(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll(FAILED, cx).map(drop)
    }

    fn poll(&self, wanted: Events, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Watch { poller, index } = match self.watch.get() {
            Some(watch) => watch,
            None => {
                let poller = Poller::current();
                let index = poller.add_waiter(self, EDGES)?;
                self.watch.get_or_init(|| Watch { poller, index })
            }
        };
        let waiter = &mut poller.waiters.borrow_mut()[*index as usize];
        if waiter.seen.intersects(wanted) {
            return Poll::Ready(Ok(()));
        }
        waiter.task = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl<S: Borrow<Socket>> Deref for Watched<S> {
    type Target = Socket;

    fn deref(&self) -> &Socket {
        self.socket.borrow()
    }
}

impl<S: Borrow<Socket>> AsFd for Watched<S> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.borrow().as_fd()
    }
}
