//! What the service manager is told. Without `NOTIFY_SOCKET`, all of this does nothing.

mod adoption;
mod notify;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::process::Pid;
use sd_notify::NotifyState;

pub use adoption::run_helper_if_asked;
use notify::NotifySocket;

pub struct Systemd {
    socket: MainSocket,
    watchdog: Option<Duration>,
    status: String,
}

/// Holds the socket while this is the main process. systemd warns of messages from any other.
#[derive(Clone)]
struct MainSocket(Arc<Mutex<Option<NotifySocket>>>);

impl MainSocket {
    fn lock(&self) -> MutexGuard<'_, Option<NotifySocket>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Systemd {
    /// A successor says nothing before [`Self::succeed`].
    pub fn new(is_successor: bool) -> Self {
        let socket = NotifySocket::from_environment().filter(|_| !is_successor);
        Self {
            socket: MainSocket(Arc::new(Mutex::new(socket))),
            watchdog: sd_notify::watchdog_enabled(),
            status: String::new(),
        }
    }

    pub fn is_listening(&self) -> bool {
        self.socket.lock().is_some()
    }

    /// How often [`Self::alive`] must be called, if at all.
    pub fn heartbeat(&self) -> Option<Duration> {
        self.watchdog.map(|limit| limit / 3)
    }

    pub fn ready(&self) {
        self.send(NotifyState::Ready);
    }

    pub fn alive(&self) {
        if self.watchdog.is_some() {
            self.send(NotifyState::Watchdog);
        }
    }

    pub fn stopping(&self) {
        self.send(NotifyState::Stopping);
    }

    pub fn set_status(&mut self, status: String) {
        if status != self.status {
            self.send(NotifyState::Status(&status));
            self.status = status;
        }
    }

    /// A successor's first status is ignored if it overtakes the old process's `MAINPID=`.
    pub fn repeat_status(&mut self) {
        self.status.clear();
    }

    /// Names the new main process. This one must say nothing after that, least of all `STOPPING`.
    pub fn abdicate(&mut self, successor: u32) {
        if let Some(socket) = self.socket.lock().take() {
            socket.tell(NotifyState::MainPid(successor));
        }
    }

    /// The old process has committed. It is given as `parent` if this one is its child.
    pub fn succeed(&mut self, parent: Option<Pid>) {
        *self.socket.lock() = NotifySocket::from_environment();
        if let Some(parent) = parent.filter(|_| self.is_listening()) {
            adoption::start(parent, self.socket.clone());
        }
    }

    fn send(&self, state: NotifyState) {
        if let Some(socket) = &*self.socket.lock() {
            socket.tell(state);
        }
    }
}
