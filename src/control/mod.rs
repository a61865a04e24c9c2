//! The one writer. It turns saves, probes, DNS answers, signals and commands into snapshots.
//!
//! [`balancer::Balancer`] runs on the main thread and owns all that can change. Probes, look-ups
//! and the admin endpoints run on one more thread and report to it through [`Event`]s.

mod balancer;
pub mod handle;
mod lifecycle;
mod lookups;
mod members;
mod monitor;
mod narrator;
mod reload;
mod requests;
mod roster;
pub mod socket_path;
mod sockets;
mod start;
pub mod status;
mod systemd;
pub mod upgrade;

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use tokio::net::{TcpListener, UnixListener};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

pub use start::run;

use self::handle::Handle;
use crate::config::{Config, Diagnostic, Query};
use crate::pool::{Health, UpstreamState};
use crate::proxy::WorkerDied;

type Server<L> = fn(L, Handle) -> Pin<Box<dyn Future<Output = ()> + Send>>;

/// Sees each config before it applies, and may refuse it.
pub type DemoHook = Box<dyn FnMut(&Config) -> Result<(), String>>;

pub struct Options {
    pub config: PathBuf,
    /// From `--socket`.
    pub socket: Option<PathBuf>,
    pub demo: Option<DemoHook>,
    pub serve_commands: Server<UnixListener>,
    pub serve_http: Server<TcpListener>,
}

/// Why the balancer did not start, or did not stop in good order.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Config(Diagnostic),
    #[error("{0}")]
    Start(String),
    #[error(transparent)]
    Worker(#[from] WorkerDied),
    #[error("the {0} has died")]
    Died(&'static str),
    /// The log, or the process that this one was to replace, has the reason.
    #[error("stopped")]
    Reported,
}

/// A setting that reads well, but that this machine cannot honour.
struct Unusable {
    /// Its keys and list positions, joined by dots.
    setting: String,
    reason: String,
}

impl Unusable {
    fn at(setting: impl Into<String>) -> impl FnOnce(String) -> Self {
        |reason| Self {
            setting: setting.into(),
            reason,
        }
    }
}

enum Event {
    Saved(Result<Vec<u8>, Diagnostic>),
    Judged {
        upstream: Arc<UpstreamState>,
        /// Tells the verdict of a replaced monitor from a current one.
        monitor: u64,
        health: Health,
    },
    Answered(Query, Result<Vec<crate::dns::Found>, String>),
    /// The new process has accepted the config, or why not.
    Successor(Result<upgrade::Successor, String>),
    /// From the old process, after the handover.
    Sequel(upgrade::Sequel),
    Died(&'static str),
}

type Events = mpsc::UnboundedSender<Event>;

/// Stops the balancer if dropped in a panic: without its parts it must not look healthy.
struct Vital(&'static str, Events);

impl Drop for Vital {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.1.send(Event::Died(self.0));
        }
    }
}

/// Runs `task` until the handle is dropped.
fn spawn_vital(
    name: &'static str,
    events: &Events,
    task: impl Future<Output = ()> + Send + 'static,
) -> AbortOnDropHandle<()> {
    let (events, task) = (events.clone(), Box::pin(task));
    AbortOnDropHandle::new(tokio::spawn(async move {
        let _vital = Vital(name, events);
        task.await;
    }))
}
