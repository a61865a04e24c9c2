//! One thing that happened. As JSON it is flat: `time`, `level`, `message`, then its fields.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;
use std::time::SystemTime;

use serde::de::{Error, MapAccess};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use tracing::Level;
use tracing::field::{Field, Visit};

use super::escape::quoted_if_needed;

/// Longer values are cut, so that no one line can fill the queue.
const MAX_VALUE_BYTES: usize = 8192;

thread_local! {
    static BACKDATED: Cell<Option<SystemTime>> = const { Cell::new(None) };
}

/// Gives the lines that `write` logs this time, for what happened a while before it is written.
pub fn backdated(time: SystemTime, write: impl FnOnce()) {
    BACKDATED.set(Some(time));
    write();
    BACKDATED.set(None);
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Event {
    pub time: SystemTime,
    pub level: Level,
    pub message: String,
    pub fields: Vec<(Cow<'static, str>, Value)>,
}

impl Event {
    pub(super) fn new(level: Level, message: &str) -> Self {
        Self {
            time: BACKDATED.get().unwrap_or_else(SystemTime::now),
            level,
            message: message.into(),
            fields: Vec::new(),
        }
    }

    pub(super) fn capture(raw: &tracing::Event<'_>) -> Self {
        let metadata = raw.metadata();
        let mut event = Self::new(*metadata.level(), "");
        raw.record(&mut event);
        if !super::filter::is_ours(metadata.target()) {
            event.add("target", metadata.target());
        }
        event
    }

    pub(super) fn lines_dropped(count: u64) -> Self {
        let mut event = Self::new(Level::WARN, "log lines dropped");
        event.add("count", count);
        event
    }

    pub(super) fn add(&mut self, name: &'static str, value: impl Into<Value>) {
        self.fields.push((name.into(), value.into()));
    }

    pub(super) fn get(&self, name: &str) -> Option<&Value> {
        let field = self.fields.iter().find(|(other, _)| other == name);
        field.map(|(_, value)| value)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name)?.as_str()
    }

    /// Each field's name and its value as text that is safe to print.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
        self.fields.iter().map(|(name, value)| match value {
            Value::String(text) => (name.as_ref(), quoted_if_needed(text)),
            other => (name.as_ref(), other.to_string().into()),
        })
    }

    fn add_text(&mut self, field: &Field, mut text: String) {
        if text.len() > MAX_VALUE_BYTES {
            text = format!("{}...", &text[..text.floor_char_boundary(MAX_VALUE_BYTES)]);
        }
        match field.name() {
            "message" => self.message = text,
            name => self.add(name, text),
        }
    }
}

impl Visit for Event {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add_text(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add_text(field, value.into());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field.name(), value);
    }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let time = humantime::format_rfc3339_millis(self.time);
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("time", &format_args!("{time}"))?;
        map.serialize_entry("level", self.level.as_str())?;
        map.serialize_entry("message", &self.message)?;
        for (name, value) in &self.fields {
            map.serialize_entry(name, value)?;
        }
        map.end()
    }
}

/// Written out because a derived map would sort the fields.
impl<'de> Deserialize<'de> for Event {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::new(Level::INFO, ""))
    }
}

impl<'de> serde::de::Visitor<'de> for Event {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a log event")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<String, Value>()? {
            match (name.as_str(), value) {
                ("time", Value::String(time)) => {
                    self.time = humantime::parse_rfc3339(&time).map_err(Error::custom)?;
                }
                ("level", Value::String(level)) => {
                    self.level = level.parse().map_err(Error::custom)?;
                }
                ("message", Value::String(message)) => self.message = message,
                (_, value) => self.fields.push((name.into(), value)),
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_backdated_gets_the_earlier_time() {
        let time_of_event = || Event::new(Level::INFO, "upstream up").time;
        let mut time = None;
        backdated(SystemTime::UNIX_EPOCH, || time = Some(time_of_event()));
        assert_eq!(time, Some(SystemTime::UNIX_EPOCH));
        assert_ne!(time_of_event(), SystemTime::UNIX_EPOCH);
    }
}
