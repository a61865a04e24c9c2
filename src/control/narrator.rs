//! Logs what changed between two states of a pool.
//!
//! It has a thread of its own, because an estimate of moved keys must not delay the next swap.
//! The control task's other lines pass through it too, which keeps them in order.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::{Events, Vital};
use crate::pool::{HEIRS_NAMED, Health, Heirs, Member, Pool};

/// More lines than this in a window, about one pool or about DNS, become a count.
const LINES: usize = 10;
const WINDOW: Duration = Duration::from_secs(1);
/// In a list within a line.
const NAMES: usize = 5;

type Job = Box<dyn FnOnce(&mut Desk) + Send>;

pub struct Narrator {
    jobs: mpsc::Sender<Job>,
    thread: JoinHandle<()>,
}

impl Narrator {
    pub fn start(events: &Events) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let vital = Vital("log narrator", events.clone());
        let thread = thread::Builder::new()
            .name("ringlb-narrator".into())
            .spawn(move || {
                let (_vital, mut desk) = (vital, Desk::default());
                loop {
                    let wait = if desk.floods.is_empty() {
                        Duration::MAX
                    } else {
                        WINDOW / 4
                    };
                    match queue.recv_timeout(wait) {
                        Ok(job) => job(&mut desk),
                        Err(mpsc::RecvTimeoutError::Timeout) => {}
                        Err(mpsc::RecvTimeoutError::Disconnected) => {
                            return desk.summarise(Duration::ZERO);
                        }
                    }
                    desk.summarise(WINDOW);
                }
            })?;
        Ok(Self { jobs, thread })
    }

    pub fn say(&self, line: impl FnOnce() + Send + 'static) {
        let _ = self.jobs.send(Box::new(|_| line()));
    }

    /// `before` is `None` for a pool that is new.
    pub fn pool(&self, before: Option<Arc<Pool>>, after: Arc<Pool>) {
        let _ = self.jobs.send(Box::new(move |desk| {
            desk.compare(before.as_deref(), &after)
        }));
    }

    /// A name has begun to fail for this reason, or has recovered.
    pub fn lookup(&self, name: String, failure: Option<String>) {
        let _ = self.jobs.send(Box::new(move |desk| match failure {
            Some(reason) if desk.allows(Topic::LookupsFailed, &name, &reason, "") => {
                warn!(name, reason, "lookup failed")
            }
            None if desk.allows(Topic::LookupsRecovered, &name, "", "") => {
                info!(name, "lookup recovered")
            }
            _ => {}
        }));
    }

    /// Returns when all is said.
    pub fn finish(self) {
        drop(self.jobs);
        let _ = self.thread.join();
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Topic {
    Down(String),
    Up(String),
    Readdressed(String),
    Ramped(String),
    LookupsFailed,
    LookupsRecovered,
}

/// The lines on one topic in the current window.
struct Flood {
    began: Instant,
    lines: usize,
    held_back: Vec<String>,
    reason: String,
    healthy: String,
}

impl Flood {
    fn after(lines: usize) -> Self {
        Self {
            began: Instant::now(),
            lines,
            held_back: Vec::new(),
            reason: String::new(),
            healthy: String::new(),
        }
    }
}

#[derive(Default)]
struct Desk {
    floods: HashMap<Topic, Flood>,
}

impl Desk {
    /// Whether a line about `name` may be logged. If not, it goes into the window's summary.
    fn allows(&mut self, topic: Topic, name: &str, reason: &str, healthy: &str) -> bool {
        let flood = self.floods.entry(topic).or_insert_with(|| Flood::after(0));
        flood.lines += 1;
        if flood.lines > LINES {
            flood.held_back.push(name.to_owned());
            (flood.reason, flood.healthy) = (reason.to_owned(), healthy.to_owned());
        }
        flood.lines <= LINES
    }

    fn summarise(&mut self, older_than: Duration) {
        let is_due = |_: &Topic, flood: &mut Flood| flood.began.elapsed() >= older_than;
        for (topic, flood) in Vec::from_iter(self.floods.extract_if(is_due)) {
            // Single lines resume only after a quiet window.
            if !flood.held_back.is_empty() {
                self.floods.insert(topic.clone(), Flood::after(LINES));
            }
            let Flood {
                reason, healthy, ..
            } = flood;
            let (count, names) = (flood.held_back.len(), some_of(&flood.held_back, ", "));
            match topic {
                _ if count == 0 => {}
                Topic::Down(pool) => warn!(
                    pool,
                    count,
                    upstreams = names,
                    reason,
                    healthy,
                    "upstreams down"
                ),
                Topic::Up(pool) => info!(pool, count, upstreams = names, healthy, "upstreams up"),
                Topic::Readdressed(pool) => {
                    info!(pool, count, upstreams = names, "addresses changed")
                }
                Topic::Ramped(pool) => {
                    info!(pool, count, upstreams = names, "slow starts finished")
                }
                Topic::LookupsFailed => warn!(count, names, reason, "lookups failed"),
                Topic::LookupsRecovered => info!(count, names, "lookups recovered"),
            }
        }
    }

    fn compare(&mut self, before: Option<&Pool>, after: &Pool) {
        let (pool, healthy) = (&after.state.name, &after.healthy());
        let old_members = before.into_iter().flat_map(|before| &before.members);
        let mut old: HashMap<_, _> = old_members.map(|member| (member.name(), member)).collect();
        let mut heirs: Option<Heirs> = None;
        for member in &after.members {
            let (upstream, old) = (&**member.name(), old.remove(member.name()));
            let mut allows = |topic: fn(String) -> Topic, reason| {
                self.allows(topic(pool.clone()), upstream, reason, healthy)
            };
            match (old.map(|old| &old.health), &member.health) {
                (Some(Health::Down(_)), Health::Down(_)) => {}
                (_, Health::Down(reason)) if allows(Topic::Down, reason) => {
                    let heirs =
                        heirs.get_or_insert_with(|| after.heirs_since(before.unwrap_or(after)));
                    let moved = describe_heirs(heirs, member, after);
                    warn!(
                        pool,
                        upstream,
                        reason = &**reason,
                        healthy,
                        moved,
                        "upstream down"
                    );
                }
                (Some(was @ (Health::Down(_) | Health::Pending)), Health::Up)
                    if allows(Topic::Up, "") =>
                {
                    let since = old.filter(|_| *was != Health::Pending).map(|old| old.since);
                    let down_for = since.map(|since| describe_span(member.since.since(since)));
                    info!(pool, upstream, down_for, healthy, "upstream up");
                }
                _ => {}
            }
            let Some(old) = old else { continue };
            if member.host.is_some()
                && old.endpoints != member.endpoints
                && !member.endpoints.is_empty()
                && allows(Topic::Readdressed, "")
            {
                let addresses = some_of(&member.endpoints, ", ");
                info!(pool, upstream, addresses, "address changed");
            }
            if old.is_ramping()
                && !member.is_ramping()
                && member.is_serving()
                && allows(Topic::Ramped, "")
            {
                info!(pool, upstream, "slow start finished");
            }
        }
        let fingerprint = after.fingerprint();
        match before {
            None => info!(pool, healthy, fingerprint, "pool ready"),
            Some(before) if before.fingerprint() == fingerprint => {}
            Some(_) => info!(pool, fingerprint, "placement changed"),
        }
    }
}

/// Logs the members that discovery added or removed, if any.
pub fn report_members(before: &Pool, after: &Pool) {
    let only_in = |one: &Pool, other: &Pool| {
        let others: std::collections::HashSet<_> = other.members.iter().map(Member::name).collect();
        let names = one
            .members
            .iter()
            .map(Member::name)
            .filter(|name| !others.contains(name));
        some_of(&names.collect::<Vec<_>>(), ", ")
    };
    let (added, removed) = (only_in(after, before), only_in(before, after));
    if !(added.is_empty() && removed.is_empty()) {
        info!(pool = after.state.name, added, removed, "members changed");
    }
}

/// The first few, and how many more there are.
pub fn some_of(items: &[impl ToString], separator: &str) -> String {
    let mut shown: Vec<_> = items.iter().take(NAMES).map(ToString::to_string).collect();
    if items.len() > NAMES {
        shown.push(format!("and {} more", items.len() - NAMES));
    }
    shown.join(separator)
}

fn describe_heirs(heirs: &Heirs, member: &Member, pool: &Pool) -> String {
    let serving = pool.members.iter().filter(|m| m.is_serving()).count();
    let Some(heirs) = heirs.get(member.name()) else {
        return "none".into();
    };
    // In a large pool the first few would be no more heirs than the rest.
    if heirs.len() == HEIRS_NAMED && heirs.iter().all(|(_, share)| *share < 0.01) {
        return "spread over the others".into();
    }
    let gain = |(name, share): &(Arc<str>, f64)| match share * 100.0 {
        percent @ 1.0.. => format!("{name} +{percent:.0}%"),
        percent => format!("{name} +{percent:.2}%"),
    };
    let named = heirs.iter().map(gain).collect::<Vec<_>>().join(", ");
    match heirs.len() == HEIRS_NAMED && serving > HEIRS_NAMED {
        true => named + ", and others",
        false => named,
    }
}

/// To the second, unless it is shorter.
pub fn describe_span(span: Duration) -> String {
    let rounded = match span.as_secs() {
        0 => Duration::from_millis(span.subsec_millis().into()),
        seconds => Duration::from_secs(seconds),
    };
    humantime::format_duration(rounded).to_string()
}
