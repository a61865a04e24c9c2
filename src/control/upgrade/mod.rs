//! Handing the listeners and every connection to a new process. `docs/upgrade.md` has the steps
//! and the format.

mod cargo;
mod channel;
pub mod format;
mod give;
mod launch;
mod supervisor;
mod take;
mod totals;

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;

pub(super) use give::Replaced;
pub(super) use launch::Successor;
pub(super) use take::{Inheritance, Predecessor, Sequel};

use super::handle::{Reply, Upgraded};

/// Set for a process whose standard input leads to the one that it is to replace.
const HANDOVER_VARIABLE: &str = "RINGLB_HANDOVER";

pub(super) struct Upgrade {
    /// Upgrades since the service started.
    pub count: u64,
    /// Log lines that earlier processes dropped.
    pub earlier_dropped_lines: AtomicU64,
    /// Where the binary was found at start, or why that is unknown.
    binary: Result<PathBuf, String>,
    /// The service has outlived one process already.
    is_successor: bool,
    step: Step,
}

enum Step {
    Idle,
    /// The new process is reading the config.
    Preparing(Option<Reply<Upgraded>>),
    /// This is the new process, and the old one still has connections to send.
    Receiving(totals::Totals),
}

impl Upgrade {
    pub fn new(is_successor: bool) -> Self {
        Self {
            count: 0,
            earlier_dropped_lines: AtomicU64::new(0),
            binary: launch::installed_binary(),
            is_successor,
            step: Step::Idle,
        }
    }

    pub fn is_preparing(&self) -> bool {
        matches!(self.step, Step::Preparing(_))
    }
}
