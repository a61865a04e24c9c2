//! From an event to a line.

use std::fmt::Write;
use std::io::{self, IsTerminal};

use tracing::Level;

use super::Event;
use super::escape::printable_json;
use crate::config::LogFormat;
use crate::wire::text::printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Destination {
    Plain,
    ColourTerminal,
    Journal,
}

impl Destination {
    pub fn of_stderr() -> Self {
        // The variable is inherited, so it counts only if it names our own stderr.
        let identity = rustix::fs::fstat(io::stderr())
            .map(|stderr| format!("{}:{}", stderr.st_dev, stderr.st_ino));
        if identity.is_ok_and(|ours| std::env::var("JOURNAL_STREAM") == Ok(ours)) {
            Self::Journal
        } else if takes_colour(&io::stderr()) {
            Self::ColourTerminal
        } else {
            Self::Plain
        }
    }
}

pub fn takes_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb")
}

/// Writes text that is not a line of the log. In the journal, each of its lines has the priority.
pub fn print_to_stderr(level: Level, text: &str) {
    let prefix = match Destination::of_stderr() {
        Destination::Journal => priority(level),
        Destination::Plain | Destination::ColourTerminal => "",
    };
    let lines = text.trim_end().split('\n');
    let text: String = lines.map(|line| format!("{prefix}{line}\n")).collect();
    let _ = io::Write::write_all(&mut io::stderr(), text.as_bytes());
}

pub fn stderr_is_journal() -> bool {
    Destination::of_stderr() == Destination::Journal
}

pub(super) fn line(event: &Event, format: LogFormat, destination: Destination) -> String {
    let mut line = String::with_capacity(256);
    if destination == Destination::Journal {
        line += priority(event.level);
    }
    match format {
        LogFormat::Text => write_text(&mut line, event, destination),
        LogFormat::Json => {
            line += &printable_json(serde_json::to_string(event).unwrap_or_default());
        }
    }
    line + "\n"
}

fn write_text(line: &mut String, event: &Event, destination: Destination) {
    let (dim, colour, reset) = match destination {
        Destination::ColourTerminal => ("\x1b[2m", colour(event.level), "\x1b[0m"),
        Destination::Plain | Destination::Journal => ("", "", ""),
    };
    if destination != Destination::Journal {
        let time = humantime::format_rfc3339_millis(event.time);
        let _ = write!(line, "{dim}{time}{reset} ");
    }
    let (level, message) = (event.level.as_str(), printable(&event.message));
    let _ = match event.fields.is_empty() {
        true => write!(line, "{colour}{level:5}{reset} {message}"),
        false => write!(line, "{colour}{level:5}{reset} {message:15} "),
    };
    for (name, value) in event.pairs() {
        let _ = write!(line, " {dim}{name}={reset}{value}");
    }
}

/// The syslog priority, which journald takes off the line.
fn priority(level: Level) -> &'static str {
    match level {
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

fn colour(level: Level) -> &'static str {
    match level {
        Level::ERROR => "\x1b[1;31m",
        Level::WARN => "\x1b[1;33m",
        Level::INFO => "\x1b[32m",
        _ => "\x1b[2m",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example() -> Event {
        let mut event = Event::new(Level::WARN, "upstream down");
        event.time = std::time::UNIX_EPOCH;
        event.add("reason", "connection refused");
        event.add("count", 2);
        event
    }

    #[test]
    fn text_has_a_time_or_a_priority() {
        let rest = "WARN  upstream down    reason=\"connection refused\" count=2\n";
        let text = |destination| line(&example(), LogFormat::Text, destination);
        assert_eq!(
            text(Destination::Plain),
            format!("1970-01-01T00:00:00.000Z {rest}")
        );
        assert_eq!(text(Destination::Journal), format!("<4>{rest}"));
    }

    #[test]
    fn json_is_flat_and_reads_back_in_order() {
        let json = line(&example(), LogFormat::Json, Destination::ColourTerminal);
        let start =
            r#"{"time":"1970-01-01T00:00:00.000Z","level":"WARN","message":"upstream down""#;
        assert_eq!(
            json,
            format!("{start},\"reason\":\"connection refused\",\"count\":2}}\n")
        );
        assert_eq!(serde_json::from_str::<Event>(&json).unwrap(), example());
    }
}
