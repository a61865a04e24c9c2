//! The driver's log lines.
//!
//! They are written on a thread of their own, because an estimate of moved keys must not delay the
//! next snapshot. Replies that follow a line pass through it too, which keeps them in order.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use tracing::{debug, error, info, warn};

pub use super::floods::describe_span;
use super::floods::{Counts, Details, Floods, Topic, WINDOW, some_of};
use super::handle::{NO_CHANGES, Reloaded, Reply, Upgraded};
use super::inputs::Inputs;
use super::pool_log::PoolLog;
use crate::control::{self, Declined, DrainChange, Notice, Rejection};
use crate::logging;

type Job = Box<dyn FnOnce(&mut Floods) + Send>;

pub struct EventLog {
    jobs: mpsc::Sender<Job>,
    thread: JoinHandle<()>,
}

impl EventLog {
    pub fn start(inputs: &Inputs) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let guard = inputs.panic_guard("event log");
        let thread = thread::Builder::new().name("ringlb-events".into());
        let thread = thread.spawn(move || {
            let (_guard, mut floods) = (guard, Floods::default());
            loop {
                let wait = match floods.is_quiet() {
                    true => Duration::MAX,
                    false => WINDOW / 4,
                };
                match queue.recv_timeout(wait) {
                    Ok(job) => job(&mut floods),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return floods.summarise(Duration::ZERO),
                }
                floods.summarise(WINDOW);
            }
        })?;
        Ok(Self { jobs, thread })
    }

    pub fn write(&self, line: impl FnOnce() + Send + 'static) {
        self.send(|_| line());
    }

    pub fn notice(&self, notice: Notice) {
        self.send(|floods| write_notice(notice, floods));
    }

    /// The job's lines carry the present time, however long it waits for its turn.
    fn send(&self, job: impl FnOnce(&mut Floods) + Send + 'static) {
        let now = SystemTime::now();
        let job: Job = Box::new(move |floods| logging::backdated(now, || job(floods)));
        let _ = self.jobs.send(job);
    }

    pub fn reloaded(&self, reloaded: control::Reloaded, replies: Vec<Reply<Reloaded>>) {
        self.write(move || {
            let shares = reloaded.pools.iter().map(|(old, new)| new.moved_since(old));
            let moved = shares.fold(0.0, f64::max);
            let changes = match reloaded.changes.is_empty() {
                true => NO_CHANGES.into(),
                false => some_of(&reloaded.changes, "; "),
            };
            let waiting = &reloaded.restart_needed;
            for setting in waiting.iter().filter(|w| w.just_changed).map(|w| w.setting) {
                let reason = "it takes effect at the next `ringlb upgrade` or restart";
                warn!(setting, reason, "restart needed");
            }
            info!(
                changes,
                moved = format!("{:.1}%", moved * 100.0),
                "config reloaded"
            );
            let applied = Reloaded::Applied {
                changes,
                moved,
                restart_needed: waiting.iter().map(|w| w.setting.into()).collect(),
            };
            send_all(replies, Ok(applied));
        });
    }

    pub fn rejected(&self, rejection: Rejection, replies: Vec<Reply<Reloaded>>) {
        self.write(move || {
            let Rejection {
                at, reason, others, ..
            } = &rejection;
            let others = (!others.is_empty()).then(|| others.join(" | "));
            error!(at, reason, others, kept = "previous", "config rejected");
            send_all(replies, Ok(Reloaded::Rejected(rejection)));
        });
    }

    pub fn upgrade_failed(&self, reason: String, replies: Vec<Reply<Upgraded>>) {
        self.write(move || {
            error!(reason, "upgrade failed");
            send_all(replies, Err(Declined(reason)));
        });
    }

    /// Returns when all so far is written, the summaries of floods included.
    pub fn catch_up(&self) {
        let (done, caught_up) = mpsc::channel::<()>();
        self.send(move |floods| {
            floods.summarise(Duration::ZERO);
            drop(done);
        });
        let _ = caught_up.recv();
    }

    /// Returns when all is written.
    pub fn finish(self) {
        drop(self.jobs);
        let _ = self.thread.join();
    }
}

fn send_all<T: Clone>(replies: Vec<Reply<T>>, outcome: Result<T, Declined>) {
    for reply in replies {
        let _ = reply.send(outcome.clone());
    }
}

fn write_notice(notice: Notice, floods: &mut Floods) {
    match notice {
        Notice::PoolChanged {
            before,
            after,
            since,
        } => {
            let log = PoolLog {
                before: before.as_deref(),
                after: &after,
                since,
                floods,
            };
            log.write();
        }
        Notice::PoolReady(pool) => {
            let (Counts { healthy, serving }, fingerprint) =
                (Counts::of(&pool), pool.fingerprint());
            info!(
                pool = &*pool.name,
                healthy, fingerprint, serving, "pool ready"
            );
        }
        Notice::LeftDown {
            pool,
            upstream,
            reason,
        } => {
            let (pool, upstream, reason) = (&*pool, &*upstream, &*reason);
            warn!(
                pool,
                upstream,
                reason,
                moved = "to its replacement",
                "upstream down"
            );
        }
        Notice::MembersRejected { pool, reason } => {
            error!(pool = &*pool, reason, kept = "previous", "members rejected");
        }
        Notice::LookupFailed { name, reason } => {
            if floods.allows(Topic::LookupsFailed, &name, Details::reason(&reason)) {
                warn!(name, reason, "lookup failed");
            }
        }
        Notice::LookupRecovered { name } => {
            if floods.allows(Topic::LookupsRecovered, &name, Details::default()) {
                info!(name, "lookup recovered");
            }
        }
        Notice::CheckNotMade {
            pool,
            upstream,
            reason,
        } => debug!(pool, upstream = &*upstream, reason, "check not made"),
        Notice::Drain {
            pool,
            upstream,
            change,
        } => {
            let (pool, upstream) = (&*pool, &*upstream);
            match change {
                DrainChange::Drained(serving) => info!(pool, upstream, serving, "upstream drained"),
                DrainChange::Enabled(serving) => info!(pool, upstream, serving, "upstream enabled"),
                DrainChange::Ended => {
                    info!(
                        pool,
                        upstream,
                        reason = "it has left the pool",
                        "drain ended"
                    );
                }
            }
        }
        Notice::DrainsRestored { pool, upstreams } => {
            let upstreams = some_of(&upstreams, ", ");
            info!(pool = &*pool, upstreams, "drains restored");
        }
        Notice::Stopping { delay } => info!(delay = describe_span(delay), "stopping"),
    }
}
