//! The thread that reads and writes `state_dir`, and the way to it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use tracing::{info, warn};

use super::slot::{Instance, Slot};
use super::writer::{self, Writer};
use crate::control::{Save, SavedState};
use crate::logging::history;

/// How long a disk may hold up the start or the exit.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// How long the old process of an upgrade may take to let go of the files.
const HANDOVER_WAIT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(5);

/// The unit of 0.1.0 has no `StateDirectory=`, and a running service keeps its sandbox.
const AFTER_UPGRADE: &str =
    "a service that was upgraded live from 0.1.0 can write there only from its next restart";

/// Whether what is in force now would outlast a crash.
pub enum Stored {
    Yes,
    NoFolder,
    /// With the folder and the reason, for the operator.
    Failed(String),
}

#[derive(Clone)]
pub struct Store {
    jobs: mpsc::Sender<Job>,
    outlook: Arc<Outlook>,
}

/// What can be told without waiting for the disk.
#[derive(Default)]
struct Outlook {
    has_folder: AtomicBool,
    /// Why the last write failed.
    failure: ArcSwapOption<String>,
}

enum Job {
    Read(PathBuf, Vec<String>, mpsc::Sender<SavedState>),
    Save(Option<Save>),
    NewEvents,
    Flush(Box<dyn FnOnce(Stored) + Send>),
}

impl Store {
    /// `config` is the absolute path of the config file. `guard` is held while the thread runs.
    pub fn start(
        config: &Path,
        is_successor: bool,
        guard: impl Send + 'static,
    ) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let outlook = Arc::<Outlook>::default();
        let mut keeper = Keeper {
            outlook: outlook.clone(),
            config: config.to_string_lossy().into(),
            is_successor,
            wanted: None,
            writer: None,
            is_saved: false,
            trouble: None,
        };
        let thread = std::thread::Builder::new().name("ringlb-state".into());
        thread.spawn(move || {
            let _guard = guard;
            keeper.run(&queue);
        })?;
        let store = Self { jobs, outlook };
        let wake = store.clone();
        history().watch(move || wake.send(Job::NewEvents));
        Ok(store)
    }

    /// What the last run saved. Its events go into the history. This changes no file.
    pub fn read(&self, folder: &Path, listeners: &[String]) -> Option<SavedState> {
        let (reply, answer) = mpsc::channel();
        self.send(Job::Read(absolute(folder), listeners.into(), reply));
        let answer = answer.recv_timeout(LONGEST_WAIT);
        if answer == Err(RecvTimeoutError::Timeout) {
            not_restored(folder, "the disk does not answer");
        }
        answer.ok()
    }

    /// From now on the files are to hold this, and the events. `None` lets go of them.
    pub fn save(&self, mut save: Option<Save>) {
        (save.iter_mut()).for_each(|save| save.folder = absolute(&save.folder));
        self.outlook.has_folder.store(save.is_some(), Relaxed);
        self.send(Job::Save(save));
    }

    pub fn has_folder(&self) -> bool {
        self.outlook.has_folder.load(Relaxed)
    }

    /// Why saving fails, while it does.
    pub fn failure(&self) -> Option<String> {
        self.outlook.failure.load().as_deref().cloned()
    }

    /// Calls `done` once all that has been saved or logged so far is written, or has failed.
    pub fn flush(&self, done: impl FnOnce(Stored) + Send + 'static) {
        self.send(Job::Flush(Box::new(done)));
    }

    /// For the exit.
    pub fn finish(&self) {
        let (done, flushed) = mpsc::channel();
        self.flush(move |_| _ = done.send(()));
        let _ = flushed.recv_timeout(LONGEST_WAIT);
    }

    fn send(&self, job: Job) {
        // It fails only after a panic of the thread, which stops the balancer.
        let _ = self.jobs.send(job);
    }
}

struct Keeper {
    outlook: Arc<Outlook>,
    config: String,
    is_successor: bool,
    wanted: Option<Save>,
    writer: Option<Writer>,
    /// The state file holds `wanted`.
    is_saved: bool,
    /// Why the last try failed, and when to try again.
    trouble: Option<(String, Instant)>,
}

impl Keeper {
    fn run(&mut self, queue: &mpsc::Receiver<Job>) {
        loop {
            let retry_at = self.trouble.as_ref().map(|(_, at)| *at);
            let wait = retry_at.map_or(Duration::MAX, |at| at - Instant::now());
            let first = match queue.recv_timeout(wait) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            // All that has piled up during a write makes one more write.
            let (mut waiting, mut is_due) = (Vec::new(), false);
            for job in first.into_iter().chain(queue.try_iter()) {
                is_due |= matches!(job, Job::Save(_) | Job::Flush(_));
                match job {
                    Job::Read(folder, listeners, reply) => {
                        (self.read(&folder, &listeners)).map(|state| reply.send(state));
                    }
                    Job::Save(save) => self.want(save),
                    Job::Flush(done) => waiting.push(done),
                    Job::NewEvents => {}
                }
            }
            if is_due || retry_at.is_none_or(|at| at <= Instant::now()) {
                self.write();
            }
            self.outlook.failure.store(self.failure().map(Arc::new));
            waiting.into_iter().for_each(|done| done(self.outcome()));
        }
    }

    fn read(&self, folder: &Path, listeners: &[String]) -> Option<SavedState> {
        let config = &self.config;
        // A folder without room is reported by the first write.
        let slot = Slot::choose(folder, Instance { config, listeners }).ok()?;
        writer::read_events(&slot.events_path());
        let path = slot.state_path();
        let file = slot.content?.inspect_err(|why| not_restored(&path, why));
        Some(file.ok()?.state)
    }

    fn want(&mut self, save: Option<Save>) {
        if save.as_ref().map(|s| &s.folder) != self.wanted.as_ref().map(|s| &s.folder) {
            self.write();
            (self.writer, self.trouble) = (None, None);
        }
        (self.wanted, self.is_saved) = (save, false);
    }

    fn write(&mut self) {
        let outcome = self.try_to_write();
        let Some(folder) = self.wanted.as_ref().map(|save| save.folder.display()) else {
            return;
        };
        let earlier = self.trouble.take().map(|(reason, _)| reason);
        match outcome {
            Ok(()) if earlier.is_some() => info!(%folder, "state saved again"),
            Ok(()) => {}
            Err(reason) => {
                if earlier.as_ref() != Some(&reason) {
                    warn!(%folder, reason, help = self.help(), "state not saved");
                }
                self.trouble = Some((reason, Instant::now() + RETRY));
            }
        }
    }

    fn try_to_write(&mut self) -> Result<(), String> {
        let Some(Save { folder, state }) = &self.wanted else {
            return Ok(());
        };
        let mut write = |mut writer: Writer| {
            if !self.is_saved {
                writer.write_state(state)?;
                self.is_saved = true;
            }
            writer.write_events().map(|()| writer)
        };
        // The folder may have been removed or replaced, so a failure calls for a fresh start.
        if let Some(Ok(writer)) = self.writer.take().map(&mut write) {
            self.writer = Some(writer);
            return Ok(());
        }
        let (config, listeners) = (&self.config, &state.listeners);
        let patience = match self.trouble {
            None => HANDOVER_WAIT,
            Some(_) => Duration::ZERO,
        };
        let writer = Writer::open(folder, Instance { config, listeners }, patience)?;
        writer.write_state(state)?;
        self.is_saved = true;
        self.writer.insert(writer).write_events()
    }

    fn help(&self) -> Option<&'static str> {
        (self.is_successor && !self.wanted.as_ref()?.folder.exists()).then_some(AFTER_UPGRADE)
    }

    fn failure(&self) -> Option<String> {
        let (save, (reason, _)) = self.wanted.as_ref().zip(self.trouble.as_ref())?;
        let help = self.help().map(|help| format!("; {help}"));
        let (folder, help) = (save.folder.display(), help.unwrap_or_default());
        Some(format!("cannot write to {folder}: {reason}{help}"))
    }

    fn outcome(&self) -> Stored {
        match (&self.wanted, self.failure()) {
            (None, _) => Stored::NoFolder,
            (_, Some(failure)) if !self.is_saved => Stored::Failed(failure),
            _ => Stored::Yes,
        }
    }
}

/// The config's own folder may be the empty path.
fn absolute(folder: &Path) -> PathBuf {
    let folder = Path::new(".").join(folder);
    std::path::absolute(&folder).unwrap_or(folder)
}

fn not_restored(path: &Path, reason: &str) {
    let effect = "no upstream is drained";
    warn!(file = %path.display(), reason, effect, "state not restored");
}
