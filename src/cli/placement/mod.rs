//! Commands that say where keys go.

mod keys;
mod offline;
mod output;
mod plan;
mod ring;
mod which;

use std::path::Path;

use super::{Failure, Global};
use crate::config::{self, Config};
use crate::watch;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the upstream that each key goes to
    Which(which::Options),
    /// Show each upstream's weight, points and share of the keys
    Ring(ring::Options),
    /// Show who would move if another file replaced the config
    Plan(plan::Options),
}

impl Command {
    pub(super) fn run(self, global: &Global) -> Result<(), Failure> {
        match self {
            Self::Which(options) => which::run(&options, global),
            Self::Ring(options) => ring::run(&options, global),
            Self::Plan(options) => plan::run(&options, global),
        }
    }
}

/// How many keys a share is measured with.
const SAMPLES: u32 = 1_000_000;

fn load(path: &Path) -> Result<Config, Failure> {
    let config = watch::read(path).and_then(|bytes| config::parse_for_placement(&bytes, path));
    config.map_err(|diagnostic| Failure::Diagnostic(diagnostic.to_string()))
}
