//! A worker's relayed connections.
//!
//! A connection in this table has no task: the worker's loop advances it, one event at a time.
//! Timeouts, rebalancing and an upgrade can therefore reach it between any two events.

use std::cell::{Cell, RefCell, RefMut};
use std::time::Duration;

use slab::Slab;
use tokio::sync::Notify;

use super::connection::{Connection, ConnectionInfo};
use super::first_byte::Alarm;
use super::relay::Relay;
use crate::net::clock;
use crate::net::poller::{Token, next_turn};
use crate::pool::Moment;

/// A scan lets traffic run after this many slots.
const SCAN_STRIDE: usize = 256;

pub struct ConnectionTable {
    slots: RefCell<Slab<Connection>>,
    next_serial: Cell<u32>,
    woken: RefCell<Vec<(ConnectionKey, Option<Alarm>)>>,
    next_scan: Cell<Moment>,
    scan_moved_up: Notify,
}

/// Finds one connection, and never a later one in the same slot.
#[derive(Clone, Copy)]
pub struct ConnectionKey {
    index: u32,
    serial: u32,
}

impl ConnectionKey {
    /// Marks the events of one side's socket.
    pub fn token(self, side: usize) -> Token {
        let (index, serial) = (self.index << 1 | side as u32, self.serial);
        Token::Relay { index, serial }
    }

    /// Also gives the side.
    pub fn from_token(index: u32, serial: u32) -> (Self, usize) {
        let (index, side) = (index >> 1, index as usize & 1);
        (Self { index, serial }, side)
    }
}

impl Default for ConnectionTable {
    fn default() -> Self {
        Self {
            slots: RefCell::default(),
            next_serial: Cell::new(0),
            woken: RefCell::default(),
            next_scan: Cell::new(Moment::NEVER),
            scan_moved_up: Notify::new(),
        }
    }
}

impl ConnectionTable {
    pub fn insert(&self, relay: Relay, info: ConnectionInfo) -> ConnectionKey {
        let serial = self.next_serial.get();
        self.next_serial.set(serial.wrapping_add(1));
        let connection = Connection::new(relay, info, serial);
        let index = self.slots.borrow_mut().insert(connection) as u32;
        ConnectionKey { index, serial }
    }

    /// This borrows the whole table, so do not keep it across an `await` or a second call.
    pub fn get(&self, key: ConnectionKey) -> Option<RefMut<'_, Connection>> {
        let slot = RefMut::filter_map(self.slots.borrow_mut(), |slots| {
            slots.get_mut(key.index as usize)
        });
        slot.ok().filter(|found| found.serial == key.serial)
    }

    pub fn remove(&self, key: ConnectionKey) -> Option<Connection> {
        self.get(key)?;
        Some(self.slots.borrow_mut().remove(key.index as usize))
    }

    /// Has a relay looked at in this turn or the next, whether or not its sockets have news. With
    /// an alarm, it gives up on an upstream that has not sent a byte.
    pub fn wake(&self, key: ConnectionKey, alarm: Option<Alarm>) {
        self.woken.borrow_mut().push((key, alarm));
    }

    pub fn has_woken(&self) -> bool {
        !self.woken.borrow().is_empty()
    }

    pub fn take_woken(&self) -> Vec<(ConnectionKey, Option<Alarm>)> {
        self.woken.take()
    }

    pub fn keys_where(&self, mut wanted: impl FnMut(&Connection) -> bool) -> Vec<ConnectionKey> {
        let slots = self.slots.borrow();
        let found = slots.iter().filter(|(_, connection)| wanted(connection));
        found
            .map(|(index, connection)| key_of(index, connection))
            .collect()
    }

    pub fn for_each(&self, mut visit: impl FnMut(&mut Connection)) {
        for (_, connection) in self.slots.borrow_mut().iter_mut() {
            visit(connection);
        }
    }

    /// Calls `visit` with each connection's key, and lets traffic run in between.
    pub async fn scan(&self, mut visit: impl FnMut(ConnectionKey)) {
        for index in 0..self.capacity() {
            if index % SCAN_STRIDE == SCAN_STRIDE - 1 {
                next_turn().await;
            }
            let key = self.slots.borrow().get(index).map(|c| key_of(index, c));
            key.into_iter().for_each(&mut visit);
        }
    }

    /// Has the timer scan the table no later than `moment`.
    pub fn scan_by(&self, moment: Moment) {
        if moment < self.next_scan.get() {
            self.next_scan.set(moment);
            self.scan_moved_up.notify_one();
        }
    }

    /// Waits for the earliest moment given to [`Self::scan_by`], and forgets them all. It also
    /// waits for `not_before`.
    pub async fn scan_due(&self, not_before: Moment) {
        loop {
            let (due, now) = (self.next_scan.get().max(not_before), clock::now());
            if due <= now {
                return self.next_scan.set(Moment::NEVER);
            }
            let moved_up = self.scan_moved_up.notified();
            if due == Moment::NEVER {
                moved_up.await;
            } else {
                let wait = due.since(now).min(Duration::from_secs(3600));
                let _ = tokio::time::timeout(wait, moved_up).await;
            }
        }
    }

    pub fn capacity(&self) -> usize {
        self.slots.borrow().capacity()
    }

    /// Frees the room that a past flood took.
    pub fn shrink(&self) {
        let mut slots = self.slots.borrow_mut();
        if slots.len() < slots.capacity() / 8 {
            slots.shrink_to_fit();
        }
    }
}

fn key_of(index: usize, connection: &Connection) -> ConnectionKey {
    ConnectionKey {
        index: index as u32,
        serial: connection.serial,
    }
}
