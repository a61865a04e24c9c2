//! Which files in the folder are this instance's. Several instances may share it, and the first
//! has `state.json`, the second `state.2.json`, and so on.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::files;
use super::format::{self, StateFile};

const MOST_INSTANCES: usize = 32;
const LOCK_POLL: Duration = Duration::from_millis(5);

pub struct Slot {
    folder: PathBuf,
    number: usize,
    /// Its state file when it was chosen, if it had one.
    pub content: Option<Result<StateFile, String>>,
}

/// Who is looking for its files.
#[derive(Clone, Copy)]
pub struct Instance<'a> {
    /// The path of its config file.
    pub config: &'a str,
    pub listeners: &'a [String],
}

/// Held while this process writes a slot's files.
pub struct Lock(#[expect(dead_code, reason = "closing it unlocks")] File);

impl Slot {
    /// The slot of the same config file. Or else that of a stopped instance with one of the same
    /// listeners, whose config file must have moved. Or else one that nobody is known to own.
    pub fn choose(folder: &Path, instance: Instance) -> Result<Self, String> {
        let mut slots = Vec::from_iter((1..=MOST_INSTANCES).map(|n| Self::read(folder, n)));
        let is_ours = |file: &StateFile| file.config == instance.config;
        let has_moved = |file: &StateFile| {
            (file.state.listeners.iter()).any(|address| instance.listeners.contains(address))
        };
        let stopped =
            |wanted: &dyn Fn(&Self) -> bool| slots.iter().position(|s| wanted(s) && !s.is_locked());
        let chosen = (slots.iter().position(|s| s.file().is_some_and(is_ours)))
            .or_else(|| stopped(&|slot| slot.file().is_some_and(has_moved)))
            .or_else(|| stopped(&|slot| slot.file().is_none()));
        let full = || format!("the folder holds the files of {MOST_INSTANCES} other instances");
        chosen.map(|at| slots.swap_remove(at)).ok_or_else(full)
    }

    fn read(folder: &Path, number: usize) -> Self {
        let mut slot = Self {
            folder: folder.into(),
            number,
            content: None,
        };
        let bytes = files::read(&slot.state_path());
        slot.content = bytes.map(|bytes| format::decode_state(&bytes?));
        slot
    }

    fn file(&self) -> Option<&StateFile> {
        self.content.as_ref()?.as_ref().ok()
    }

    pub fn state_path(&self) -> PathBuf {
        self.path("state", "json")
    }

    pub fn events_path(&self) -> PathBuf {
        self.path("events", "jsonl")
    }

    fn path(&self, name: &str, extension: &str) -> PathBuf {
        self.folder.join(match self.number {
            1 => format!("{name}.{extension}"),
            number => format!("{name}.{number}.{extension}"),
        })
    }

    fn is_locked(&self) -> bool {
        // Opening a FIFO would block.
        let path = Some(self.path("state", "lock")).filter(|path| path.is_file());
        let file = path.and_then(|path| File::open(path).ok());
        file.is_some_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// Makes the folder if need be. In an upgrade, the old process lets go a moment after the new
    /// one has taken over, so this waits for `patience`.
    pub fn lock(&self, patience: Duration) -> Result<Lock, String> {
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder);
        made.map_err(|error| match self.folder.exists() {
            true => "it is not a folder".into(),
            false => files::reason(error),
        })?;
        let mut options = OpenOptions::new();
        options.read(true).append(true).create(true).mode(0o600);
        let file = options.open(self.path("state", "lock"));
        let (file, began) = (file.map_err(files::reason)?, Instant::now());
        // On a file system without locks, the config's path alone keeps instances apart.
        while let Err(TryLockError::WouldBlock) = file.try_lock() {
            if began.elapsed() >= patience {
                return Err("another ringlb with the same config path is using it".into());
            }
            std::thread::sleep(LOCK_POLL);
        }
        Ok(Lock(file))
    }
}
