//! Reads the config file, and notices when a save of it has finished.
//!
//! An event from the system is only a hint. What counts is the content: it is reported once it
//! differs from what was last seen, no writer is known to hold the file, and a second read agrees.

mod chain;
mod draft;
mod events;
mod file;
mod opens;

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

pub use chain::entries_on_the_way;
use draft::Draft;
use events::{Events, Hint};
pub use file::{read, read_bounded};

use crate::config::{Config, Diagnostic};

/// The steps of one save come closer together than this.
const QUIET: Duration = Duration::from_millis(25);
/// Saves that never pause are still looked at this often.
const LONGEST_BURST: Duration = Duration::from_millis(100);
/// Between the two reads, where a writer that starts would be heard of.
const CONFIRM: Duration = Duration::from_millis(5);
/// The same where it would not: on NFS, or without inotify.
const CONFIRM_BLIND: Duration = Duration::from_millis(100);
/// A file may be missing or empty this long in the middle of a save.
const GAP: Duration = Duration::from_millis(500);
/// For changes that cause no event, such as another machine's on NFS.
const REREAD: Duration = Duration::from_secs(2);
/// A writer whose open was not seen may not exist, and is waited for only this long after a write.
const UNSEEN_WRITER: Duration = REREAD;
const POLL: Duration = Duration::from_millis(250);
const PARSE_POLL: Duration = Duration::from_millis(1);

type Content = Result<Vec<u8>, Diagnostic>;

/// Watches until it is dropped.
pub struct Watcher {
    last: LastSeen,
    draft: Draft,
    hints: Sender<Hint>,
}

impl Watcher {
    /// Calls `on_save`, on a thread of its own, for each finished save whose content differs from
    /// the last one seen, which at first is `running`.
    pub fn start(
        path: PathBuf,
        running: Vec<u8>,
        on_save: impl FnMut(Content) + Send + 'static,
    ) -> Self {
        let last = LastSeen(Arc::new(Mutex::new(Ok(running))));
        let ((hints, received), draft) = (mpsc::channel(), Draft::default());
        let watch = Watch {
            events: Events::start(&path, hints.clone()),
            path,
            hints: received,
            last: last.clone(),
            draft: draft.clone(),
            writer: Writer::None,
        };
        let thread = thread::Builder::new().name("config-watch".into());
        if let Err(error) = thread.spawn(move || watch.run(on_save)) {
            tracing::error!(reason = %error, "config not watched");
        }
        Self { last, draft, hints }
    }

    /// The config in `content` and when its parse began, if that was while its save was awaited.
    pub fn take_parsed(&self, content: &[u8]) -> Option<(Config, Instant)> {
        self.draft.take(content)
    }

    /// A forced reload has read `content`, so it is no news.
    pub fn seen(&self, content: &[u8]) {
        *self.last.lock() = Ok(content.to_vec());
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let _ = self.hints.send(Hint::Stop);
    }
}

#[derive(Clone)]
struct LastSeen(Arc<Mutex<Content>>);

impl LastSeen {
    fn lock(&self) -> MutexGuard<'_, Content> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Who holds the file, as far as events tell.
enum Writer {
    None,
    /// The file is new and has not been closed. It may also be a link, which nobody will close.
    Possible(PathBuf),
    Writing {
        /// Once the path leads to another, this one's close is not heard of and does not matter.
        file: PathBuf,
        /// It made the file, and so opened it before that could be watched.
        is_creator: bool,
        wrote_at: Instant,
    },
}

impl Writer {
    fn after_write(&self, file: PathBuf) -> Self {
        let is_creator = match self {
            Self::None => false,
            // A hard link is made without an open.
            Self::Possible(new) => *new == file && file.metadata().is_ok_and(|f| f.nlink() == 1),
            Self::Writing { is_creator, .. } => *is_creator,
        };
        Self::Writing {
            file,
            is_creator,
            wrote_at: Instant::now(),
        }
    }
}

struct Stopped;

struct Watch {
    path: PathBuf,
    events: Events,
    hints: Receiver<Hint>,
    last: LastSeen,
    draft: Draft,
    writer: Writer,
}

impl Watch {
    fn run(mut self, mut on_save: impl FnMut(Content)) -> Result<(), Stopped> {
        let mut prompted = false;
        loop {
            self.events.follow(&self.path);
            let mut disturbed = false;
            if let Some(content) = self.news() {
                disturbed = self.wait(self.patience(&content, prompted))?;
                while !disturbed && self.draft.is_parsing() {
                    disturbed = self.wait(PARSE_POLL)?;
                }
                self.events.flush();
                disturbed |= self.wait(Duration::ZERO)?;
                if !disturbed && self.news().as_ref() == Some(&content) {
                    *self.last.lock() = content.clone();
                    on_save(content);
                }
            }
            let idle = if self.events.are_complete() {
                REREAD
            } else {
                POLL
            };
            prompted = disturbed || self.wait(idle)?;
            if prompted {
                self.await_quiet()?;
            } else {
                self.draft.clear();
            }
        }
    }

    /// Waits for the steps of a save to end. A short pause is enough to begin a draft.
    fn await_quiet(&mut self) -> Result<(), Stopped> {
        let began = Instant::now();
        while began.elapsed() < LONGEST_BURST {
            if !self.wait(CONFIRM)? {
                self.begin_draft();
                if !self.wait(QUIET - CONFIRM)? {
                    break;
                }
            }
        }
        Ok(())
    }

    fn begin_draft(&mut self) {
        // Our open must not follow another program's unseen, or inotify would merge the two.
        self.events.follow(&self.path);
        if (self.path.metadata()).is_ok_and(|file| file.len() >= draft::SMALLEST)
            && !self.draft.is_parsing()
            && let Some(Ok(content)) = self.news()
        {
            self.draft.begin(content, self.path.clone());
        }
    }

    /// What the file holds, if that is new and nobody is known to be writing it.
    fn news(&mut self) -> Option<Content> {
        if let Writer::Writing {
            file,
            is_creator,
            wrote_at,
        } = &self.writer
            && self.events.leads_to(file)
            && (*is_creator || wrote_at.elapsed() < UNSEEN_WRITER || self.events.may_be_open())
        {
            return None;
        }
        let content = file::read_unless_short_of_resources(&self.path)?;
        let unwritten =
            matches!(self.writer, Writer::Possible(_)) && content.as_ref().is_ok_and(Vec::is_empty);
        (!unwritten && content != *self.last.lock()).then_some(content)
    }

    /// How long `content` has to stay as it is before it counts as saved.
    fn patience(&self, content: &Content, prompted: bool) -> Duration {
        match content.as_deref() {
            Ok([]) | Err(_) => GAP,
            Ok(_) if prompted => CONFIRM,
            Ok(_) => CONFIRM_BLIND,
        }
    }

    /// Waits for hints and takes in all that have come. Says whether there were any.
    fn wait(&mut self, timeout: Duration) -> Result<bool, Stopped> {
        let first = match self.hints.recv_timeout(timeout) {
            Ok(hint) => hint,
            Err(RecvTimeoutError::Timeout) => return Ok(false),
            Err(RecvTimeoutError::Disconnected) => return Err(Stopped),
        };
        let mut relinked = false;
        for hint in std::iter::once(first).chain(self.hints.try_iter()) {
            relinked |= matches!(hint, Hint::Created(_) | Hint::Replaced);
            self.writer = match hint {
                Hint::Stop => return Err(Stopped),
                Hint::Created(file) => Writer::Possible(file),
                Hint::Written(file) => self.writer.after_write(file),
                Hint::Closed | Hint::Replaced => Writer::None,
                Hint::Touched => continue,
            };
        }
        if relinked {
            // At once, so as not to miss the first write in a new folder.
            self.events.follow(&self.path);
        }
        Ok(true)
    }
}
