//! What operators talk to: commands on the control socket, and read-only HTTP.

pub mod client;
mod commands;
pub mod connections;
pub mod events;
mod http;
mod metrics;
mod page;
pub mod protocol;

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use commands::serve_commands;
pub use http::serve_http;

use crate::control::Declined;
use crate::daemon::handle::Handle;
use crate::daemon::status::Status;
use crate::daemon::words;
use crate::logging::{self, Event};

const LOST_STATE_SHOWN: Duration = Duration::from_secs(60 * 60);

/// What `status --json` and `/status.json` show.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    /// Unix time on the balancer's clock.
    pub time: f64,
    /// The latest events, and earlier ones that matter. Oldest first.
    pub events: Vec<Event>,
    /// What is wrong with `state_dir`, in sentences for people.
    #[serde(default)]
    pub state_problems: Vec<String>,
}

impl Report {
    async fn gather(handle: &Handle) -> Result<Self, Declined> {
        let status = handle.status().await?;
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let events = logging::history().summary();
        let unsaved =
            (handle.store.failure()).map(|why| format!("state is not being saved: {why}"));
        Ok(Self {
            state_problems: Vec::from_iter(unsaved.into_iter().chain(lost_state(&events))),
            status,
            time: now.as_secs_f64(),
            events,
        })
    }
}

/// It is read from the events, and so outlasts an upgrade.
fn lost_state(events: &[Event]) -> Option<String> {
    let event = events.iter().rfind(|e| e.message == "state not restored")?;
    let age = event.time.elapsed().unwrap_or_default();
    let (file, reason) = (event.text("file")?, event.text("reason")?);
    (age < LOST_STATE_SHOWN).then(|| {
        let age = words::duration(age.as_secs_f64());
        format!("any drains were lost at a start {age} ago: cannot restore {file}: {reason}")
    })
}

/// A failed `accept` leaves the listener ready, so without the pause it would spin for as long
/// as descriptors are short.
async fn accept_patiently<T, F>(accept: impl Fn() -> F) -> T
where
    F: Future<Output = io::Result<T>>,
{
    loop {
        match accept().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::debug!(reason = %error, "admin accept failed"),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
