//! What the service manager is told. Without `NOTIFY_SOCKET`, all of this does nothing.

use std::time::Duration;

use sd_notify::NotifyState;

pub struct Systemd {
    listening: bool,
    watchdog: Option<Duration>,
    status: String,
}

impl Systemd {
    pub fn new() -> Self {
        Self {
            listening: std::env::var_os("NOTIFY_SOCKET").is_some(),
            watchdog: sd_notify::watchdog_enabled(),
            status: String::new(),
        }
    }

    pub fn is_listening(&self) -> bool {
        self.listening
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

    /// Names the new main process. This one must say nothing after that, least of all `STOPPING`.
    pub fn abdicate(&mut self, successor: u32) {
        self.send(NotifyState::MainPid(successor));
        self.listening = false;
    }

    fn send(&self, state: NotifyState) {
        if self.listening
            && let Err(error) = sd_notify::notify(&[state])
        {
            tracing::debug!(reason = %error, "service manager not reached");
        }
    }
}
