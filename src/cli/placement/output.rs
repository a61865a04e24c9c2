//! Buffered results, written as they are found.

use std::fmt::Display;
use std::io::{self, BufWriter, StdoutLock, Write};

use serde::Serialize;

use super::Failure;
use super::offline::Unanswerable;
use crate::logging::{printable, printable_json};

pub struct Output {
    stdout: BufWriter<StdoutLock<'static>>,
    list_is_empty: bool,
}

impl Output {
    pub fn new() -> Self {
        Self {
            stdout: BufWriter::with_capacity(64 * 1024, io::stdout().lock()),
            list_is_empty: true,
        }
    }

    pub fn write(&mut self, text: impl Display) -> Result<(), Failure> {
        write!(self.stdout, "{text}").map_err(Failure::Output)
    }

    /// One line of tab-separated fields. A tab or a newline in a field is spelled out.
    pub fn row<'a>(&mut self, fields: impl IntoIterator<Item = &'a str>) -> Result<(), Failure> {
        let mut separator = "";
        for field in fields {
            self.write(format_args!("{separator}{}", printable(field)))?;
            separator = "\t";
        }
        self.write('\n')
    }

    /// Writes `before`, which ends in the `[` of a JSON list.
    pub fn open_list(&mut self, before: impl Display) -> Result<(), Failure> {
        self.list_is_empty = true;
        self.write(before)
    }

    pub fn item(&mut self, item: &impl Serialize) -> Result<(), Failure> {
        let first = std::mem::take(&mut self.list_is_empty);
        self.write(format_args!(
            "{}\n{}",
            if first { "" } else { "," },
            json(item)
        ))
    }

    /// Ends the open list, and adds the fields of `rest` to the object that holds it.
    pub fn close_list(&mut self, rest: &impl Serialize) -> Result<(), Failure> {
        self.write(format_args!("\n],{}\n", &json(rest)[1..]))
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        self.stdout.flush().map_err(Failure::Output)
    }
}

pub fn json(value: &impl Serialize) -> String {
    printable_json(serde_json::to_string(value).expect("reports have only text for keys"))
}

/// A pool that a report leaves out.
#[derive(Serialize)]
pub struct Skipped {
    name: String,
    pub reason: String,
}

impl Skipped {
    pub fn new(pool: &str, why: &Unanswerable) -> Self {
        Self {
            name: pool.into(),
            reason: why.about(pool),
        }
    }

    /// The failure of a command that could answer for no pool.
    pub fn failure(pools: &[Self]) -> Failure {
        let reasons: Vec<_> = pools.iter().map(|pool| &*pool.reason).collect();
        Failure::Message(reasons.join("\nerror: "))
    }
}

/// `1234567` as `1,234,567`.
pub fn grouped(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}
