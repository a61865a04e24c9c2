//! A worker's epoll set, which is the one place where its thread waits.
//!
//! It watches the sockets of relays, which need no task, and those that tasks wait for. tokio's
//! own I/O driver would be a second set, and so a second wait in each turn.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::task::{Poll, Wake, Waker};

use rustix::event::epoll::{self, CreateFlags, Event, EventData};
use rustix::event::{EventfdFlags, Timespec, eventfd};
use rustix::io::Errno;
use slab::Slab;

pub use rustix::event::epoll::EventFlags as Events;

/// The kernel looks at each socket as it reports it. In a short turn, the socket is still in the
/// cache for the read.
pub const EVENTS_IN_A_TURN: usize = 32;

thread_local!(static CURRENT: OnceCell<Rc<Poller>> = const { OnceCell::new() });

pub struct Poller {
    epoll: OwnedFd,
    doorbell: Arc<Doorbell>,
    pub(super) waiters: RefCell<Slab<Waiter>>,
    next_serial: Cell<u32>,
    /// Tasks that have stepped aside for one turn.
    deferred: RefCell<Vec<Waker>>,
}

/// What has happened on a socket that a task uses, and the task.
pub(super) struct Waiter {
    pub seen: Events,
    pub task: Option<Waker>,
    serial: u32,
}

/// Whom an event is for.
///
/// Closing a socket ends its watch, unless a child process briefly holds a copy. The serial number
/// keeps the events of such a socket from the next one in its slot.
#[derive(Clone, Copy)]
pub enum Token {
    Doorbell,
    Waiter {
        index: u32,
        serial: u32,
    },
    /// `index` is below 2^31.
    Relay {
        index: u32,
        serial: u32,
    },
}

impl Token {
    const WAITER: u32 = 1 << 31;

    fn pack(self) -> EventData {
        let (low, high) = match self {
            Self::Doorbell => (u32::MAX, 0),
            Self::Waiter { index, serial } => (index | Self::WAITER, serial),
            Self::Relay { index, serial } => (index, serial),
        };
        EventData::new_u64(u64::from(high) << 32 | u64::from(low))
    }

    fn unpack(data: EventData) -> Self {
        let (low, serial) = (data.u64() as u32, (data.u64() >> 32) as u32);
        let index = low & !Self::WAITER;
        match low {
            ..Self::WAITER => Self::Relay { index, serial },
            u32::MAX => Self::Doorbell,
            _ => Self::Waiter { index, serial },
        }
    }
}

impl Poller {
    /// Makes the one that this thread's sockets will use.
    pub fn install() -> io::Result<Rc<Self>> {
        let doorbell = Doorbell {
            state: AtomicU8::new(Doorbell::RUNG),
            file: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        };
        let poller = Rc::new(Self {
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            doorbell: Arc::new(doorbell),
            waiters: RefCell::default(),
            next_serial: Cell::new(0),
            deferred: RefCell::default(),
        });
        // Each write is an edge, so the file need never be read.
        let edges = Events::IN | Events::ET;
        poller.add(&poller.doorbell.file, Token::Doorbell, edges)?;
        Ok(CURRENT.with(|current| current.get_or_init(|| poller).clone()))
    }

    pub(super) fn current() -> Rc<Self> {
        let current = CURRENT.with(|current| current.get().cloned());
        current.expect("only workers watch sockets this way")
    }

    pub fn add(&self, socket: impl AsFd, token: Token, events: Events) -> io::Result<()> {
        Ok(epoll::add(&self.epoll, socket, token.pack(), events)?)
    }

    pub fn modify(&self, socket: impl AsFd, token: Token, events: Events) -> io::Result<()> {
        Ok(epoll::modify(&self.epoll, socket, token.pack(), events)?)
    }

    /// For a socket that stays open, here or in another process.
    pub fn remove(&self, socket: impl AsFd) {
        let _ = epoll::delete(&self.epoll, socket);
    }

    /// Returns the waiter's index.
    pub(super) fn add_waiter(&self, socket: impl AsFd, events: Events) -> io::Result<u32> {
        let serial = self.next_serial.get();
        self.next_serial.set(serial.wrapping_add(1));
        let mut waiters = self.waiters.borrow_mut();
        let slot = waiters.vacant_entry();
        let index = slot.key() as u32;
        self.add(socket, Token::Waiter { index, serial }, events)?;
        slot.insert(Waiter {
            seen: Events::empty(),
            task: None,
            serial,
        });
        Ok(index)
    }

    /// Wakes the thread from any other, and has [`Self::take_wake_up`] say so.
    pub fn waker(&self) -> Waker {
        self.doorbell.clone().into()
    }

    pub fn take_wake_up(&self) -> bool {
        self.doorbell.change(Doorbell::RUNG, Doorbell::AWAKE)
    }

    /// Waits for events, unless there is other work. Wakes the tasks that they are for, and gives
    /// `relay` those of relays, each with the index and the serial number of its token.
    pub fn turn(&self, has_work: bool, mut relay: impl FnMut(u32, u32, Events)) -> io::Result<()> {
        let has_deferred = !self.deferred.borrow().is_empty();
        let sleeps =
            !has_work && !has_deferred && self.doorbell.change(Doorbell::AWAKE, Doorbell::ASLEEP);
        let mut room = [MaybeUninit::<Event>::uninit(); EVENTS_IN_A_TURN];
        let no_wait = Timespec::default();
        let outcome = epoll::wait(&self.epoll, &mut room, (!sleeps).then_some(&no_wait));
        self.doorbell.change(Doorbell::ASLEEP, Doorbell::AWAKE);
        let events = match outcome {
            Ok((events, _)) => &*events,
            Err(Errno::INTR) => &[],
            Err(error) => return Err(error.into()),
        };
        for &Event { flags, data, .. } in events {
            match Token::unpack(data) {
                Token::Relay { index, serial } => relay(index, serial, flags),
                Token::Waiter { index, serial } => self.wake(index, serial, flags),
                Token::Doorbell => {}
            }
        }
        if has_deferred {
            self.deferred.take().into_iter().for_each(Waker::wake);
        }
        Ok(())
    }

    fn wake(&self, index: u32, serial: u32, events: Events) {
        let mut waiters = self.waiters.borrow_mut();
        if let Some(waiter) = waiters.get_mut(index as usize)
            && waiter.serial == serial
        {
            waiter.seen |= events;
            waiter.task.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Frees the room that a past flood took.
    pub fn shrink(&self) {
        let mut waiters = self.waiters.borrow_mut();
        if waiters.len() < waiters.capacity() / 8 {
            waiters.shrink_to_fit();
        }
    }
}

/// Lets traffic run before the task goes on.
pub async fn next_turn() {
    let mut first = true;
    std::future::poll_fn(|cx| {
        if !std::mem::take(&mut first) {
            return Poll::Ready(());
        }
        let poller = Poller::current();
        poller.deferred.borrow_mut().push(cx.waker().clone());
        Poll::Pending
    })
    .await;
}

/// Says that a task can run. That takes a system call only while the thread sleeps.
struct Doorbell {
    state: AtomicU8,
    file: OwnedFd,
}

impl Doorbell {
    const AWAKE: u8 = 0;
    const ASLEEP: u8 = 1;
    const RUNG: u8 = 2;

    fn change(&self, from: u8, to: u8) -> bool {
        let state = &self.state;
        state.load(Acquire) == from && state.compare_exchange(from, to, AcqRel, Acquire).is_ok()
    }
}

impl Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        if self.state.swap(Self::RUNG, AcqRel) == Self::ASLEEP {
            let _ = rustix::io::write(&self.file, &1_u64.to_ne_bytes());
        }
    }
}
