//! A connection that has an upstream: its relay, and all else that is known about it.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use super::client::{Client, RoutedClient};
use super::first_byte::FirstByteWait;
use super::relay::{DetachedRelay, Relay};
use crate::config::Policy;
use crate::pool::{Lease, Moment};

/// All about a relayed connection except its sockets and unsent bytes.
pub struct ConnectionInfo {
    pub client: Client,
    pub lease: Lease,
    /// When `rebalance` closes it.
    pub moves_at: Moment,
    pub timeouts: Timeouts,
    pub last_active: Moment,
    /// Read from the client, and from the upstream.
    pub bytes: [u64; 2],
    pub first_byte: FirstByteWait,
}

/// The timeouts that a connection began with, in milliseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Timeouts {
    pub idle: u64,
    pub half_closed: u64,
}

impl Timeouts {
    pub fn of(policy: &Policy) -> Self {
        Self {
            idle: Moment::millis(policy.idle_timeout),
            half_closed: Moment::millis(policy.half_close_timeout),
        }
    }
}

/// An entry in a worker's table.
pub struct Connection {
    pub relay: Relay,
    pub info: ConnectionInfo,
    /// Tells it from an earlier connection in the same slot of the table.
    pub serial: u32,
    /// It only waits for a peer to acknowledge its last bytes. No event reports that, so the timer
    /// wakes it.
    pub flushing: bool,
    /// `keepalive` in seconds, until it is set on the sockets.
    pub keepalive: Option<NonZeroU16>,
    /// Both peers had acknowledged every byte at the last look, and none has moved since.
    pub all_acknowledged: bool,
    /// At the last look, a peer was not answering.
    pub unanswered: bool,
    /// What the kernel had left to deliver half way to the timeout. A slow reader can take
    /// minutes over a socket's buffer, unseen by the relay, and is not idle.
    pub undelivered: Option<u32>,
}

impl Connection {
    pub fn new(relay: Relay, info: ConnectionInfo, serial: u32) -> Self {
        Self {
            relay,
            info,
            serial,
            flushing: false,
            keepalive: None,
            all_acknowledged: false,
            unanswered: false,
            undelivered: None,
        }
    }

    pub fn note_activity(&mut self, now: Moment) {
        self.info.last_active = now;
        self.undelivered = None;
        self.all_acknowledged = false;
    }
}

/// A connection that belongs to no worker, on its way to another process.
pub enum DetachedConnection {
    Relay(Box<(DetachedRelay, ConnectionInfo)>),
    /// It has a pool, but no upstream yet.
    Waiting(Box<RoutedClient>),
}
