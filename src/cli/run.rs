//! `ringlb run`.

use std::path::PathBuf;

use super::{Failure, Global};
use crate::admin;
use crate::daemon::{self, AdminServers, DemoHook, Error, Options};

pub fn run(global: &Global) -> Result<(), Failure> {
    balance(global.existing_config_path()?, global.socket.clone(), None)
}

/// Runs the balancer until it is told to stop.
pub fn balance(
    config: PathBuf,
    socket: Option<PathBuf>,
    demo: Option<DemoHook>,
) -> Result<(), Failure> {
    let options = Options {
        config,
        socket,
        demo,
        servers: AdminServers {
            commands: |listener, handle| Box::pin(admin::serve_commands(listener, handle)),
            http: |listener, handle| Box::pin(admin::serve_http(listener, handle)),
        },
    };
    daemon::run(options).map_err(|error| match error {
        Error::Config(diagnostic) => Failure::Diagnostic(diagnostic.to_string()),
        Error::Reported => Failure::Logged,
        other => Failure::Message(other.to_string()),
    })
}
