//! The limit on open HTTP connections, and which one gives way to a new one. Without that, a few
//! silent clients could make `/readyz` time out, and so take the instance out of service.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::net::{raw, stream};
use crate::wire::proxy::{self, Parsed};

const MAX_CONNECTIONS: usize = 32;
/// In a full room, the time from its handshake that a client has for its request. A wait in the
/// backlog counts, so silent clients use theirs up together, and not one roomful after another.
const TO_ASK: Duration = Duration::from_millis(100);
/// The time from its accept that a client with a request has for the answer.
const TO_FINISH: Duration = Duration::from_millis(250);
const RECHECK: Duration = Duration::from_millis(5);

/// What is known of one connection.
pub struct Visit {
    accepted: Instant,
    in_backlog_for: Duration,
    has_asked: AtomicBool,
}

impl Visit {
    pub fn new(stream: &TcpStream, longest_request: usize) -> Self {
        let (socket, mut arrived) = (SockRef::from(stream), vec![0; longest_request]);
        let count = stream::peek(&socket, &mut arrived).unwrap_or(0);
        let handshake = raw::tcp_info(&socket).map(|info| info.since_data_sent);
        Self {
            accepted: Instant::now(),
            in_backlog_for: handshake.unwrap_or_default(),
            has_asked: is_whole_request(&arrived[..count]).into(),
        }
    }

    pub fn note_request(&self) {
        self.has_asked.store(true, Relaxed);
    }

    fn is_silent(&self) -> bool {
        !self.has_asked.load(Relaxed)
    }

    fn is_overdue(&self) -> bool {
        match self.is_silent() {
            true => self.in_backlog_for + self.accepted.elapsed() >= TO_ASK,
            false => self.accepted.elapsed() >= TO_FINISH,
        }
    }
}

fn is_whole_request(bytes: &[u8]) -> bool {
    let request = match proxy::parse(bytes) {
        Parsed::NeedMore => return false,
        Parsed::Invalid => bytes,
        Parsed::Header { length, .. } => &bytes[length..],
    };
    let head = request.trim_ascii_start();
    head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n")
}

/// Oldest first.
#[derive(Default)]
pub struct Room(Vec<(Arc<Visit>, JoinHandle<()>)>);

impl Room {
    /// Returns once there is room to accept another.
    pub async fn admit(&mut self, visit: Arc<Visit>, task: JoinHandle<()>) {
        self.0.push((visit, task));
        loop {
            self.0.retain(|(_, task)| !task.is_finished());
            if self.0.len() <= MAX_CONNECTIONS {
                return;
            }
            let overdue = self
                .0
                .iter()
                .enumerate()
                .filter(|(_, (v, _))| v.is_overdue());
            let silent_first = overdue.min_by_key(|(_, (visit, _))| !visit.is_silent());
            if let Some((index, _)) = silent_first {
                let (_, task) = self.0.remove(index);
                task.abort();
                // Its descriptor is free only once the task has been dropped.
                let _ = task.await;
            } else {
                sleep(RECHECK).await;
            }
        }
    }
}
