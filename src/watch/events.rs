//! The system's file events, reduced to hints about the config file.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use arc_swap::ArcSwap;
use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{
    ErrorKind, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
};

use super::chain::Chain;
use super::opens::Opens;

/// See [`Filter::rest_if_repeated`].
const REST: Duration = Duration::from_millis(20);

pub(super) enum Hint {
    Created(PathBuf),
    /// This file was written and is not closed yet, or it was changed without being opened.
    Written(PathBuf),
    Closed,
    /// The path may name another file now, or none.
    Replaced,
    Touched,
    Stop,
}

pub(super) struct Events {
    watcher: Option<RecommendedWatcher>,
    chain: Arc<ArcSwap<Chain>>,
    /// With the device and inode that each path had when its watch began.
    watched: HashMap<PathBuf, (u64, u64)>,
    complete: bool,
    opens: Opens,
}

impl Events {
    pub fn start(path: &Path, hints: Sender<Hint>) -> Self {
        let chain = Arc::new(ArcSwap::default());
        let mut filter = Filter {
            chain: Arc::clone(&chain),
            hints,
            previous: None,
        };
        // Not opens or reads: ours would wake us.
        let kinds = notify::Config::default()
            .with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let watcher = RecommendedWatcher::new(move |event| filter.take(event), kinds)
            .inspect_err(warn_of_polling)
            .ok();
        let mut events = Self {
            complete: watcher.is_some(),
            watcher,
            chain,
            watched: HashMap::new(),
            opens: Opens::new(),
        };
        events.follow(path);
        events
    }

    /// Whether every local save causes a hint.
    pub fn are_complete(&self) -> bool {
        self.complete
    }

    /// Whether the watched path leads to `file`.
    pub fn leads_to(&self, file: &Path) -> bool {
        self.chain.load().end == file
    }

    /// Whether a program that was seen to open the file may still hold it.
    pub fn may_be_open(&mut self) -> bool {
        self.opens.may_be_open()
    }

    /// Moves the watches to where `path` leads now.
    pub fn follow(&mut self, path: &Path) {
        // An entry that appears before its folder's watch begins causes no event, so look again.
        for _ in 0..8 {
            if !self.watch(Chain::resolve(path)) {
                break;
            }
        }
        self.opens.follow(path);
    }

    /// Says whether a watch was added.
    fn watch(&mut self, chain: Chain) -> bool {
        let Some(watcher) = &mut self.watcher else {
            return false;
        };
        let identify = |path: &Path| {
            path.metadata()
                .ok()
                .map(|entry| (path.into(), (entry.dev(), entry.ino())))
        };
        let wanted: HashMap<PathBuf, (u64, u64)> =
            chain.worth_watching().filter_map(identify).collect();
        let above = chain.end.ancestors().nth(2).map(Path::to_owned);
        self.chain.store(Arc::new(chain));

        // A removed entry loses its watch, and a new one may get the same inode number.
        let alive = watcher.watched_paths().unwrap_or_default();
        self.watched.retain(|path, identity| {
            let current =
                wanted.get(path) == Some(identity) && alive.iter().any(|watch| watch.path == *path);
            if !current {
                let _ = watcher.unwatch(path);
            }
            current
        });
        let (mut added, mut failure) = (false, None);
        for (path, identity) in wanted {
            if self.watched.contains_key(&path) {
                continue;
            }
            match watcher.watch(&path, RecursiveMode::NonRecursive) {
                Ok(()) => {
                    self.watched.insert(path, identity);
                    added = true;
                }
                Err(error)
                    if matches!(error.kind, ErrorKind::PathNotFound)
                        || Some(&path) == above.as_ref() => {}
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure.as_ref().filter(|_| self.complete) {
            warn_of_polling(error);
        }
        self.complete = failure.is_none();
        added
    }

    /// Returns once the hints for all that has happened so far are sent.
    pub fn flush(&mut self) {
        if let Some(watcher) = &mut self.watcher {
            // The first call makes notify's thread empty the kernel's queue, and the second is
            // answered only after it has passed those events on.
            let _ = watcher.update_paths(Vec::new());
            let _ = watcher.watched_paths();
        }
    }
}

fn warn_of_polling(error: &notify::Error) {
    tracing::warn!(reason = %error, "polling the config file");
}

/// Runs on notify's thread.
struct Filter {
    chain: Arc<ArcSwap<Chain>>,
    hints: Sender<Hint>,
    previous: Option<Event>,
}

impl Filter {
    fn take(&mut self, event: notify::Result<Event>) {
        let hint = match event {
            Ok(event) if !event.need_rescan() => match self.hint(&event) {
                Some(hint) => hint,
                None => return self.rest_if_repeated(event),
            },
            // Events were lost, and a close may be among them.
            _ => Hint::Replaced,
        };
        self.previous = None;
        let _ = self.hints.send(hint);
    }

    fn hint(&self, event: &Event) -> Option<Hint> {
        let chain = self.chain.load();
        if !event.paths.iter().any(|path| chain.passes(path)) {
            return None;
        }
        let at_end = event.paths.contains(&chain.end);
        Some(match event.kind {
            EventKind::Create(_) if at_end => Hint::Created(chain.end.clone()),
            EventKind::Modify(ModifyKind::Data(_)) if at_end && !chain.end.is_dir() => {
                Hint::Written(chain.end.clone())
            }
            EventKind::Access(AccessKind::Close(AccessMode::Write)) if at_end => Hint::Closed,
            EventKind::Create(_)
            | EventKind::Remove(_)
            | EventKind::Modify(ModifyKind::Name(_)) => Hint::Replaced,
            _ => Hint::Touched,
        })
    }

    /// A log file beside the config causes an event for each line. The kernel merges equal events
    /// while they wait, so a short rest turns any number of them into fifty a second. For the same
    /// reason a repeat means that the queue was empty, and rests do not pile up.
    fn rest_if_repeated(&mut self, event: Event) {
        if self.previous.as_ref() == Some(&event) {
            std::thread::sleep(REST);
        }
        self.previous = Some(event);
    }
}
