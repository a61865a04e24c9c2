//! A balancer's stderr, as lines with a message and fields, whether it is JSON or text.

use std::io::{BufRead, BufReader, Read};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use serde_json::Value;

use super::PATIENCE;

#[derive(Clone, Debug)]
pub struct Line {
    /// As written, without the newline.
    pub text: String,
    /// `Null` if it is not JSON.
    pub json: Value,
    /// Empty if it is not a log line at all.
    pub message: String,
}

impl Line {
    fn parse(text: String) -> Self {
        let json: Value = serde_json::from_str(&text).unwrap_or_default();
        let message = match json["message"].as_str() {
            Some(message) => message.to_owned(),
            None => text_message(&text),
        };
        Self {
            text,
            json,
            message,
        }
    }

    /// A field as text, whatever its JSON type.
    pub fn get(&self, name: &str) -> Option<String> {
        if self.json.is_object() {
            let value = self.json.get(name)?;
            return Some(value.as_str().map_or_else(|| value.to_string(), Into::into));
        }
        let (_, rest) = self.text.split_once(&format!(" {name}="))?;
        match rest.strip_prefix('"') {
            Some(quoted) => quoted.split('"').next().map(Into::into),
            None => rest.split(' ').next().map(Into::into),
        }
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        let Some(value) = self.get(name) else {
            panic!("no `{name}` in {}", self.text)
        };
        value
    }

    pub fn has(&self, fields: &[(&str, &str)]) -> bool {
        fields
            .iter()
            .all(|(name, value)| self.get(name).as_deref() == Some(value))
    }
}

/// The words between the level, or a journald priority, and the first field.
fn text_message(text: &str) -> String {
    const LEVELS: [&str; 5] = ["ERROR", "WARN", "INFO", "DEBUG", "TRACE"];
    let after_level = || {
        let starts = LEVELS
            .iter()
            .filter_map(|level| Some(text.find(level)? + level.len()));
        starts.min().map(|start| &text[start..])
    };
    let rest = match text.strip_prefix('<') {
        Some(rest) => rest.get(2..),
        None => after_level(),
    };
    let words = rest.unwrap_or_default().split_whitespace();
    let words = words.skip_while(|word| LEVELS.contains(word));
    words
        .take_while(|word| !word.contains('='))
        .collect::<Vec<_>>()
        .join(" ")
}

#[derive(Default)]
pub struct Log {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<Line>,
    /// For each line, whether a wait has returned it.
    taken: Vec<bool>,
    paused: bool,
    ended: bool,
}

impl Log {
    pub fn collect(stderr: impl Read + Send + 'static) -> Arc<Self> {
        let log = Arc::new(Self::default());
        let writer = Arc::clone(&log);
        std::thread::spawn(move || {
            for bytes in BufReader::new(stderr).split(b'\n').map_while(Result::ok) {
                let line = Line::parse(String::from_utf8_lossy(&bytes).into_owned());
                let state = writer
                    .changed
                    .wait_while(writer.state(), |state| state.paused);
                let mut state = state.unwrap_or_else(PoisonError::into_inner);
                state.lines.push(line);
                state.taken.push(false);
                writer.changed.notify_all();
            }
            writer.state().ended = true;
            writer.changed.notify_all();
        });
        log
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn select(&self, wanted: impl Fn(&Line) -> bool) -> Vec<Line> {
        self.state()
            .lines
            .iter()
            .filter(|line| wanted(line))
            .cloned()
            .collect()
    }

    /// The first wanted line that no earlier call has returned; `None` if it does not come.
    pub fn take(&self, wanted: impl Fn(&Line) -> bool) -> Option<Line> {
        let deadline = Instant::now() + PATIENCE;
        let mut state = self.state();
        let mut next = 0;
        loop {
            let fits = |&index: &usize| !state.taken[index] && wanted(&state.lines[index]);
            if let Some(index) = (next..state.lines.len()).find(fits) {
                state.taken[index] = true;
                return Some(state.lines[index].clone());
            }
            if state.ended {
                return None;
            }
            next = state.lines.len();
            let left = deadline.checked_duration_since(Instant::now())?;
            state = self
                .changed
                .wait_timeout(state, left)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
    }

    /// Makes later waits ignore the wanted lines so far.
    pub fn skip(&self, wanted: impl Fn(&Line) -> bool) {
        let State { lines, taken, .. } = &mut *self.state();
        for (line, taken) in lines.iter().zip(taken) {
            *taken |= wanted(line);
        }
    }

    pub fn set_paused(&self, paused: bool) {
        self.state().paused = paused;
        self.changed.notify_all();
    }

    /// Whether every process that could write to it is gone.
    pub fn has_ended(&self) -> bool {
        self.state().ended
    }
}
