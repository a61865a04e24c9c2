//! Brings one instance's files up to date.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::warn;

use super::slot::{Instance, Lock, Slot};
use super::{files, format};
use crate::control::SavedState;
use crate::logging::history;

/// Events are appended until the file is this long. It is then written anew, with those that are kept.
const LONGEST_EVENTS: usize = 2 << 20;

pub struct Writer {
    _lock: Lock,
    config: String,
    state_path: PathBuf,
    events_path: PathBuf,
    /// `None` until the events that were in the file have been read.
    events: Option<Written>,
}

#[derive(Clone, Copy)]
struct Written {
    /// Into the history.
    cursor: u64,
    bytes: usize,
}

impl Writer {
    pub fn open(folder: &Path, instance: Instance, patience: Duration) -> Result<Self, String> {
        let slot = Slot::choose(folder, instance)?;
        let lock = slot.lock(patience)?;
        if let Some(Err(reason)) = &slot.content {
            set_aside(&slot.state_path(), reason)?;
        }
        Ok(Self {
            _lock: lock,
            config: instance.config.into(),
            state_path: slot.state_path(),
            events_path: slot.events_path(),
            events: None,
        })
    }

    pub fn write_state(&self, state: &SavedState) -> Result<(), String> {
        files::replace(&self.state_path, &format::encode_state(&self.config, state))
    }

    pub fn write_events(&mut self) -> Result<(), String> {
        if self.events.is_none() {
            if let Some(reason) = read_events(&self.events_path) {
                set_aside(&self.events_path, &reason)?;
            }
        } else if let Some(written) = self.events.filter(|w| w.bytes < LONGEST_EVENTS) {
            let (lines, cursor) = lines_after(written.cursor);
            let bytes = written.bytes + lines.len();
            // After a failure the file may be gone, or end in half a line, so it is written anew.
            if lines.is_empty() || files::append(&self.events_path, &lines).is_ok() {
                self.events = Some(Written { cursor, bytes });
                return Ok(());
            }
        }
        let (lines, cursor) = lines_after(0);
        let bytes = lines.len();
        files::replace(
            &self.events_path,
            &[format::events_header(), lines].concat(),
        )?;
        self.events = Some(Written { cursor, bytes });
        Ok(())
    }
}

/// Adds the file's events to the history. Returns what is wrong with the file, if anything.
pub fn read_events(path: &Path) -> Option<String> {
    let (events, fault) = match files::read(path)? {
        Ok(bytes) => format::decode_events(&bytes),
        Err(reason) => return Some(reason),
    };
    history().merge(events);
    fault
}

fn lines_after(cursor: u64) -> (Vec<u8>, u64) {
    let (events, cursor) = history().after(cursor);
    (events.iter().flat_map(format::line).collect(), cursor)
}

fn set_aside(file: &Path, reason: &str) -> Result<(), String> {
    let moved_to = files::set_aside(file)?;
    let (file, moved_to) = (file.display(), moved_to.display());
    warn!(%file, reason, %moved_to, "state file set aside");
    Ok(())
}
