//! Whether a program has the config file open.
//!
//! inotify reports `touch -m` and `truncate(2)` as it does a write, but no close follows them. Only
//! the opens tell them from a writer that pauses. They get a watch of their own, on the file alone,
//! because notify would report them for every file in the folders too.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

pub(super) struct Opens {
    inotify: Option<OwnedFd>,
    watch: Option<i32>,
    /// Since the watch began, or since a writer last closed the file.
    count: usize,
}

impl Opens {
    pub fn new() -> Self {
        Self {
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok(),
            watch: None,
            count: 0,
        }
    }

    /// Moves the watch to the file that `path` names now.
    pub fn follow(&mut self, path: &Path) {
        let Some(inotify) = &self.inotify else {
            return;
        };
        // A file that is watched already keeps its number.
        let watch = inotify::add_watch(inotify, path, WatchFlags::OPEN | WatchFlags::CLOSE).ok();
        if watch != self.watch {
            if let Some(old) = self.watch {
                let _ = inotify::remove_watch(inotify, old);
            }
            (self.watch, self.count) = (watch, 0);
        }
        self.catch_up();
    }

    /// Without a watch, the file may be open.
    pub fn may_be_open(&mut self) -> bool {
        self.catch_up();
        self.watch.is_none() || self.count > 0
    }

    fn catch_up(&mut self) {
        let Some(inotify) = &self.inotify else {
            return;
        };
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        while let Ok(event) = events.next() {
            self.count = match event.events() {
                _ if Some(event.wd()) != self.watch => self.count,
                ReadFlags::OPEN => self.count + 1,
                ReadFlags::CLOSE_NOWRITE => self.count.saturating_sub(1),
                // The kernel merges equal events, so the count is not exact for ever.
                _ => 0,
            };
        }
    }
}
