//! The two files, to and from bytes. An error is the reason, for the log.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::control::SavedState;
use crate::logging::Event;

const FORMAT: u32 = 1;

/// The first fields of the state file, and the first line of the events file.
#[derive(Serialize, Deserialize)]
struct Header {
    /// Which of the two files this is.
    ringlb: String,
    format: u32,
}

#[derive(Serialize, Deserialize)]
pub struct StateFile {
    #[serde(flatten)]
    header: Header,
    /// The path of the config file, which names the instance.
    pub config: String,
    #[serde(flatten)]
    pub state: SavedState,
}

impl Header {
    fn new(kind: &str) -> Self {
        Self {
            ringlb: kind.into(),
            format: FORMAT,
        }
    }

    fn check(json: &[u8], kind: &str) -> Result<(), String> {
        match serde_json::from_slice::<Self>(json) {
            Err(error) if error.is_eof() => Err("it is cut short".into()),
            Err(error) if error.is_syntax() => Err(damaged(error)),
            Ok(Self { ringlb, format }) if ringlb == kind && format == FORMAT => Ok(()),
            Ok(Self { ringlb, format }) if ringlb == kind => Err(format!(
                "it has format {format}, and this release reads format {FORMAT}"
            )),
            _ => Err(format!("it is not ringlb's {kind} file")),
        }
    }
}

fn damaged(error: serde_json::Error) -> String {
    format!("it is damaged at line {}", error.line())
}

/// An editor may have put one in.
fn without_byte_order_mark(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}

pub fn encode_state(config: &str, state: &SavedState) -> Vec<u8> {
    let file = StateFile {
        header: Header::new("state"),
        config: config.into(),
        state: state.clone(),
    };
    // Only a map with keys that are not text could fail, and there is none.
    (serde_json::to_string_pretty(&file).unwrap_or_default() + "\n").into()
}

pub fn decode_state(bytes: &[u8]) -> Result<StateFile, String> {
    let bytes = without_byte_order_mark(bytes);
    Header::check(bytes, "state")?;
    serde_json::from_slice(bytes).map_err(|error| format!("it is damaged: {error}"))
}

pub fn events_header() -> Vec<u8> {
    line(&Header::new("events"))
}

pub fn line(item: &impl Serialize) -> Vec<u8> {
    (serde_json::to_string(item).unwrap_or_default() + "\n").into()
}

/// The events that can be read, and what is wrong with the rest.
pub fn decode_events(bytes: &[u8]) -> (Vec<Arc<Event>>, Option<String>) {
    let mut lines = without_byte_order_mark(bytes).split(|&byte| byte == b'\n');
    if let Err(reason) = Header::check(lines.next().unwrap_or_default(), "events") {
        return (Vec::new(), Some(reason));
    }
    let (mut events, mut fault) = (Vec::new(), None);
    for (line, number) in lines
        .zip(2..)
        .filter(|(line, _)| !line.trim_ascii().is_empty())
    {
        match serde_json::from_slice::<Event>(line) {
            Ok(event) if !event.message.is_empty() => events.push(event.into()),
            _ => _ = fault.get_or_insert_with(|| format!("it is damaged at line {number}")),
        }
    }
    (events, fault)
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATE: &str = include_str!("../../tests/e2e/operate/format-1/state.json");
    const EVENTS: &str = include_str!("../../tests/e2e/operate/format-1/events.jsonl");

    #[test]
    fn format_1_is_written_as_it_is_read() {
        let file = decode_state(STATE.as_bytes()).unwrap();
        assert_eq!(encode_state(&file.config, &file.state), STATE.as_bytes());
        let (events, fault) = decode_events(EVENTS.as_bytes());
        let written = [events_header(), events.iter().flat_map(line).collect()];
        assert_eq!((written.concat(), fault), (EVENTS.into(), None));
    }

    #[test]
    fn no_torn_file_passes_for_a_whole_one() {
        for length in 0..STATE.trim_end().len() {
            let reason = decode_state(&STATE.as_bytes()[..length]).err();
            assert_eq!(reason.as_deref(), Some("it is cut short"));
        }
        for length in 0..EVENTS.len() {
            let torn = &EVENTS[..length];
            let (events, fault) = decode_events(torn.as_bytes());
            assert_eq!(events.len(), torn.matches('}').count().saturating_sub(1));
            assert_eq!(fault.is_none(), torn.trim_end().ends_with('}'), "{torn}");
        }
    }
}
