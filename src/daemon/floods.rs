//! Keeps the log short when many upstreams change at once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use crate::pool::Pool;

/// More lines than this in a window, about one pool or about DNS, become a count.
const LINES: usize = 10;
pub const WINDOW: Duration = Duration::from_secs(1);
/// In a list within a line.
const NAMES: usize = 5;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Topic {
    Down(Arc<str>),
    Up(Arc<str>),
    Standby(Arc<str>),
    Readdressed(Arc<str>),
    Ramped(Arc<str>),
    AddressDown(Arc<str>),
    AddressUp(Arc<str>),
    LookupsFailed,
    LookupsRecovered,
}

/// How much of a pool is left.
#[derive(Clone, Default)]
pub struct Counts {
    /// `up/all`, whether in service or not.
    pub healthy: String,
    /// Up and in service: not drained, and with a weight.
    pub serving: usize,
}

impl Counts {
    pub fn of(pool: &Pool) -> Self {
        Self {
            healthy: pool.healthy(),
            serving: pool.members.iter().filter(|m| m.is_serving()).count(),
        }
    }
}

/// What a summary takes over from a line that is held back.
#[derive(Clone, Copy, Default)]
pub struct Details<'a> {
    pub reason: &'a str,
    pub counts: Option<&'a Counts>,
    pub down_for: Option<Duration>,
}

impl<'a> Details<'a> {
    pub fn reason(reason: &'a str) -> Self {
        Self {
            reason,
            ..Self::default()
        }
    }
}

/// The lines on one topic in the current window.
struct Flood {
    began: Instant,
    lines: usize,
    held_back: Vec<String>,
    reason: String,
    counts: Counts,
    /// The longest.
    down_for: Option<Duration>,
}

impl Flood {
    fn after(lines: usize) -> Self {
        Self {
            began: Instant::now(),
            lines,
            held_back: Vec::new(),
            reason: String::new(),
            counts: Counts::default(),
            down_for: None,
        }
    }
}

#[derive(Default)]
pub struct Floods {
    floods: HashMap<Topic, Flood>,
}

impl Floods {
    pub fn is_quiet(&self) -> bool {
        self.floods.is_empty()
    }

    /// Whether a line about `name` may be logged. If not, it goes into the window's summary.
    pub fn allows(&mut self, topic: Topic, name: &str, details: Details) -> bool {
        let flood = self.floods.entry(topic).or_insert_with(|| Flood::after(0));
        flood.lines += 1;
        if flood.lines > LINES {
            flood.held_back.push(name.to_owned());
            flood.reason = details.reason.to_owned();
            flood.counts = details.counts.cloned().unwrap_or_default();
            flood.down_for = flood.down_for.max(details.down_for);
        }
        flood.lines <= LINES
    }

    pub fn summarise(&mut self, older_than: Duration) {
        let is_due = |_: &Topic, flood: &mut Flood| flood.began.elapsed() >= older_than;
        for (topic, flood) in Vec::from_iter(self.floods.extract_if(is_due)) {
            // Single lines resume only after a quiet window.
            if !flood.held_back.is_empty() {
                self.floods.insert(topic.clone(), Flood::after(LINES));
            }
            let (reason, Counts { healthy, serving }) = (flood.reason, flood.counts);
            let down_for = flood.down_for.map(describe_span);
            let (count, names) = (flood.held_back.len(), some_of(&flood.held_back, ", "));
            match topic {
                _ if count == 0 => {}
                Topic::Down(pool) => warn!(
                    pool = &*pool,
                    count,
                    upstreams = names,
                    reason,
                    healthy,
                    serving,
                    "upstreams down"
                ),
                Topic::Up(pool) => info!(
                    pool = &*pool,
                    count,
                    upstreams = names,
                    down_for,
                    healthy,
                    serving,
                    "upstreams up"
                ),
                Topic::Standby(pool) => info!(
                    pool = &*pool,
                    count,
                    upstreams = names,
                    healthy,
                    serving,
                    "upstreams on standby"
                ),
                Topic::Readdressed(pool) => {
                    info!(pool = &*pool, count, upstreams = names, "addresses changed")
                }
                Topic::Ramped(pool) => {
                    info!(
                        pool = &*pool,
                        count,
                        upstreams = names,
                        "slow starts finished"
                    )
                }
                Topic::AddressDown(pool) => warn!(
                    pool = &*pool,
                    count,
                    upstreams = names,
                    reason,
                    "addresses down"
                ),
                Topic::AddressUp(pool) => {
                    info!(pool = &*pool, count, upstreams = names, "addresses up")
                }
                Topic::LookupsFailed => warn!(count, names, reason, "lookups failed"),
                Topic::LookupsRecovered => info!(count, names, "lookups recovered"),
            }
        }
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

/// To the second, unless it is shorter.
pub fn describe_span(span: Duration) -> String {
    let rounded = match span.as_secs() {
        0 => Duration::from_millis(span.subsec_millis().into()),
        seconds => Duration::from_secs(seconds),
    };
    humantime::format_duration(rounded).to_string()
}
