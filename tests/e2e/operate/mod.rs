//! Operating a balancer: commands, HTTP, metrics, the page, logs and systemd.

mod access;
mod activation;
mod browser;
mod check_probe;
mod commands;
mod connections;
mod container;
mod control_socket;
mod deploy;
mod drain;
mod events;
mod http;
mod http_access;
mod last_checks;
mod logs;
mod messages;
mod metrics;
mod page;
mod probes;
pub mod state;
mod state_files;
mod status;
mod systemd;
mod terminal;
mod warnings;
pub mod web;

use std::path::{Path, PathBuf};

use crate::support::{Backend, one_pool};

/// Failures and recoveries show at once, and a busy machine causes none.
const QUICK_CHECKS: &str = "health = { interval = '30ms', timeout = '10s', rise = 1, fall = 1 }";
const NO_CHECKS: &str = "health.check = 'none'";

/// [`one_pool`], with HTTP on a free port.
fn with_http(settings: &str, backends: &[&Backend]) -> String {
    one_pool(settings, backends) + "\n[admin]\naddress = '127.0.0.1:0'\n"
}

fn shipped(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(file)
}

/// The words of the first line of `text` that starts with `start`.
#[track_caller]
fn words_of<'a>(text: &'a str, start: &str) -> Vec<&'a str> {
    let line = text.lines().find(|line| line.trim().starts_with(start));
    let line = line.unwrap_or_else(|| panic!("no line starts with `{start}` in:\n{text}"));
    line.split_whitespace().collect()
}
