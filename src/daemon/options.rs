//! What the balancer is started with, and how it can fail.

use std::path::PathBuf;
use std::pin::Pin;

use tokio::net::{TcpListener, UnixListener};

use super::handle::Handle;
use crate::config::{Config, Diagnostic};
use crate::proxy::WorkerDied;

type Server<L> = fn(L, Handle) -> Pin<Box<dyn Future<Output = ()> + Send>>;

/// Sees each config before it applies, and may refuse it.
pub type DemoHook = Box<dyn FnMut(&Config) -> Result<(), String>>;

pub struct Options {
    pub config: PathBuf,
    /// From `--socket`.
    pub socket: Option<PathBuf>,
    pub demo: Option<DemoHook>,
    pub servers: AdminServers,
}

#[derive(Clone, Copy)]
pub struct AdminServers {
    pub commands: Server<UnixListener>,
    pub http: Server<TcpListener>,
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

impl Error {
    /// On one line, for the process that this one was to replace.
    pub fn reason(&self) -> String {
        match self {
            Self::Config(diagnostic) => format!("{}: {}", diagnostic.at(), diagnostic.reason()),
            other => other.to_string(),
        }
    }
}
