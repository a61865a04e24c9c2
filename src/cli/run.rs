//! `ringlb run`.

use std::path::PathBuf;

use super::{Failure, Global};

pub fn run(global: &Global) -> Result<(), Failure> {
    balance(global.config_path(), global.socket.clone(), None)
}

/// Runs the balancer until it is told to stop. The demo passes `demo`, which sees each config
/// before it applies and may refuse it.
pub fn balance(
    _config: PathBuf,
    _socket: Option<PathBuf>,
    _demo: Option<Box<dyn FnMut(&crate::config::Config) -> Result<(), String>>>,
) -> Result<(), Failure> {
    Err(Failure::Usage("the balancer is not built yet".into()))
}
