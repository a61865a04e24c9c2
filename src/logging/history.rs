//! What has happened, for `events`, `status` and the page: the log's lines from `info` up, without
//! those of single connections, and within a bound.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::Value;

use super::event::Event;
use super::retention::{self, Kind};

/// About 3,000 events. Past this, the history is cut back to [`BYTES_KEPT`].
const MOST_BYTES: usize = 512 * 1024;
/// For the latest events, and for earlier ones.
const BYTES_KEPT: (usize, usize) = (128 * 1024, 320 * 1024);
const LONGEST_VALUE: usize = 1024;
/// How many a summary has: the latest, and earlier ones that are no details.
const SUMMARY: (usize, usize) = (50, 150);

/// Events go over HTTP too, so what tells of a client stays in the log.
const LOG_ONLY: [&str; 3] = ["client", "server_name", "key"];

/// These come again for as long as their cause lasts. One event stands for a whole run of them.
const RECURRING: [&str; 4] = [
    "clients refused",
    "connect failed",
    "out of resources",
    "upstream failed a client",
];
/// A pause this long ends a run.
const PAUSE: Duration = Duration::from_secs(60);
/// The fields that differ within a run.
const TALLIES: [&str; 3] = ["count", "total", "first_time"];

static HISTORY: History = History::new();

/// That of this process, and of those before it as far as they have been merged in.
pub fn history() -> &'static History {
    &HISTORY
}

pub struct History {
    state: Mutex<State>,
    watcher: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

struct State {
    /// Oldest first, each with the count of events that had been added up to it.
    events: Vec<(u64, Arc<Event>)>,
    added: u64,
    bytes: usize,
}

impl History {
    const fn new() -> Self {
        Self {
            state: Mutex::new(State {
                events: Vec::new(),
                added: 0,
                bytes: 0,
            }),
            watcher: OnceLock::new(),
        }
    }

    /// Has `on_event` called after each addition, on any thread. It must not block or log.
    pub fn watch(&self, on_event: impl Fn() + Send + Sync + 'static) {
        let _ = self.watcher.set(Box::new(on_event));
    }

    pub(super) fn add(&self, event: &Event) {
        if event.message == "connection closed" {
            return;
        }
        let mut event = tidied(event.clone());
        self.change(|state| {
            state.continue_run(&mut event);
            state.push(event);
        });
    }

    /// Adds the events of another process, except those that are here already.
    pub fn merge(&self, events: Vec<Arc<Event>>) {
        if !events.is_empty() {
            self.change(|state| {
                let events = events.into_iter().map(Arc::unwrap_or_clone);
                events.for_each(|event| state.push(tidied(event)));
                state.drop_repeats();
            });
        }
    }

    /// The events added after `cursor`, oldest first, and the next cursor. The first cursor is 0.
    pub fn after(&self, cursor: u64) -> (Vec<Arc<Event>>, u64) {
        let state = self.lock();
        let later = state.events.iter().filter(|(added, _)| *added > cursor);
        (later.map(|(_, event)| event.clone()).collect(), state.added)
    }

    /// The time of the oldest event.
    pub fn beginning(&self) -> Option<SystemTime> {
        self.lock().events.first().map(|(_, event)| event.time)
    }

    /// Short enough to go with every status.
    pub fn summary(&self) -> Vec<Event> {
        let (all, _) = self.after(0);
        let first_of_latest = all.len().saturating_sub(SUMMARY.0);
        let wanted = |(at, event): &(usize, &Arc<Event>)| {
            *at >= first_of_latest || event.kind() != Kind::Detail
        };
        let events = Vec::from_iter(all.iter().enumerate().filter(wanted).map(|(_, e)| &**e));
        let kept = events.iter().zip(retention::keep(&events, |_| 1, SUMMARY));
        kept.filter(|(_, is_kept)| *is_kept)
            .map(|(event, _)| Event::clone(event))
            .collect()
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.lock();
        change(&mut state);
        if state.bytes > MOST_BYTES {
            let events = Vec::from_iter(state.events.iter().map(|(_, event)| &**event));
            let kept = retention::keep(&events, size, BYTES_KEPT);
            state.retain(kept);
        }
        drop(state);
        self.watcher.get().inspect(|on_event| on_event());
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn push(&mut self, event: Event) {
        self.added += 1;
        self.bytes += size(&event);
        let place = self.events.partition_point(|(_, e)| e.time <= event.time);
        self.events.insert(place, (self.added, event.into()));
    }

    fn retain(&mut self, kept: Vec<bool>) {
        let mut kept = kept.into_iter();
        self.events.retain(|_| kept.next() == Some(true));
        self.bytes = self.events.iter().map(|(_, event)| size(event)).sum();
    }

    /// If `event` continues a run, it takes the place of the one before, and says so.
    fn continue_run(&mut self, event: &mut Event) {
        let Some(own_cause) = cause(event) else {
            return;
        };
        let recent = (self.events).partition_point(|(_, e)| e.time + PAUSE < event.time);
        let mut candidates = self.events[recent..].iter();
        let Some(at) = candidates.rposition(|(_, e)| cause(e).as_ref() == Some(&own_cause)) else {
            return;
        };
        let (_, earlier) = self.events.remove(recent + at);
        self.bytes -= size(&earlier);
        let number = |event: &Event, name| event.get(name).and_then(Value::as_u64);
        let so_far = number(&earlier, "total").or(number(&earlier, "count"));
        let total = (so_far.unwrap_or(0)).saturating_add(number(event, "count").unwrap_or(0));
        let first_time = humantime::format_rfc3339_millis(first_time(&earlier));
        event.add("total", total);
        event.add("first_time", first_time.to_string());
    }

    /// Drops copies, and the earlier stages of runs.
    fn drop_repeats(&mut self) {
        let (mut seen, mut runs) = (HashSet::new(), HashMap::new());
        let is_first = self.events.iter().map(|(_, event)| seen.insert(&**event));
        let mut kept = Vec::from_iter(is_first);
        for ((_, event), is_kept) in self.events.iter().zip(&mut kept).rev() {
            if let Some(cause) = cause(event).filter(|_| *is_kept) {
                *is_kept = runs.get(&cause).is_none_or(|began| event.time < *began);
                runs.extend(is_kept.then(|| (cause, first_time(event))));
            }
        }
        self.retain(kept);
    }
}

/// What the events of one run have in common. `None` for an event that does not recur.
fn cause(event: &Event) -> Option<String> {
    RECURRING.contains(&&*event.message).then(|| {
        let fixed = event.pairs().filter(|(name, _)| !TALLIES.contains(name));
        fixed.fold(event.message.clone(), |all, (_, value)| all + " " + &value)
    })
}

fn first_time(event: &Event) -> SystemTime {
    let time = event.text("first_time").map(humantime::parse_rfc3339);
    time.and_then(Result::ok).unwrap_or(event.time)
}

/// As it reads back from JSON, so that a copy from a file or another process equals it.
fn tidied(mut event: Event) -> Event {
    let unix = event.time.duration_since(UNIX_EPOCH).unwrap_or_default();
    event.time = UNIX_EPOCH + Duration::from_millis(unix.as_millis() as u64);
    event
        .fields
        .retain(|(name, _)| !LOG_ONLY.contains(&&**name));
    for (_, value) in &mut event.fields {
        if let Value::String(text) = value
            && text.len() > LONGEST_VALUE
        {
            *text = format!(
                "{}...",
                &text[..text.floor_char_boundary(LONGEST_VALUE - 3)]
            );
        }
    }
    event
}

/// About its length as JSON.
fn size(event: &Event) -> usize {
    let field = |(name, value): &(_, Value)| {
        let length = value
            .as_str()
            .map_or_else(|| value.to_string().len(), str::len);
        AsRef::<str>::as_ref(name).len() + length + 6
    };
    64 + event.message.len() + event.fields.iter().map(field).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    fn event(second: u64, message: &str, fields: &[(&'static str, &str)]) -> Event {
        let mut event = Event::new(Level::WARN, message);
        event.time = UNIX_EPOCH + Duration::from_secs(second);
        (fields.iter()).for_each(|(name, value)| event.add(name, *value));
        event
    }

    fn refusal(second: u64) -> Event {
        let mut event = event(
            second,
            "clients refused",
            &[("client", &second.to_string())],
        );
        event.add("count", 2);
        event
    }

    fn all(history: &History) -> Vec<Event> {
        Vec::from_iter(history.after(0).0.iter().map(|event| Event::clone(event)))
    }

    #[test]
    fn no_flood_pushes_out_a_failure_or_passes_the_bound() {
        let of = |upstream| [("pool", "web"), ("upstream", upstream)];
        let failure = [
            event(1, "upstream down", &of("b")),
            event(2, "upstream up", &of("b")),
            event(3, "upstream down", &[("pool", "db"), ("upstream", "a")]),
        ];
        let history = History::new();
        failure.iter().for_each(|event| history.add(event));
        for second in 10..3_000 {
            let member = second.to_string();
            history.add(&event(second, "upstream down", &of("a")));
            history.add(&event(second, "upstream up", &[("upstream", &member)]));
            history.add(&event(second, "placement changed", &[("pool", &member)]));
            history.add(&event(second, "config reloaded", &[]));
        }
        let (all, summary) = (all(&history), history.summary());
        assert!(serde_json::to_string(&all).unwrap().len() <= MOST_BYTES);
        assert_eq!(summary.len(), 200);
        for events in [all, summary] {
            assert_eq!(events[..3], failure);
            let latest = &events[events.len() - 48..];
            assert_eq!(latest[0].time, UNIX_EPOCH + Duration::from_secs(2_988));
        }
    }

    #[test]
    fn a_run_is_one_event_that_names_no_client() {
        let history = History::new();
        for second in [100, 105, 110, 900] {
            history.add(&refusal(second));
        }
        let expected = serde_json::json!([
            {
                "time": "1970-01-01T00:01:50.000Z", "level": "WARN", "message": "clients refused",
                "count": 2, "total": 6, "first_time": "1970-01-01T00:01:40.000Z",
            },
            {
                "time": "1970-01-01T00:15:00.000Z", "level": "WARN", "message": "clients refused",
                "count": 2,
            },
        ]);
        assert_eq!(serde_json::to_value(all(&history)).unwrap(), expected);
    }

    #[test]
    fn merging_every_stage_of_a_history_gives_that_history_once() {
        let (source, copy, mut cursor) = (History::new(), History::new(), 0);
        let ready = Event::new(Level::INFO, "ready");
        for event in [refusal(1), refusal(6), refusal(99), refusal(104), ready] {
            source.add(&event);
            let json = serde_json::to_string(&all(&source)).unwrap();
            copy.merge(serde_json::from_str(&json).unwrap());
            let (new, next) = copy.after(cursor);
            assert_eq!(new.len(), 1);
            cursor = next;
        }
        assert_eq!(all(&copy), all(&source));
    }
}
