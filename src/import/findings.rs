//! What the person who imports is told, and about which line.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::rc::Rc;

use crate::wire::text::printable;

/// The error says why something cannot be kept.
pub type Result<T = (), E = String> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place {
    pub file: Rc<str>,
    pub line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", printable(&self.file), self.line)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Note {
    pub place: Place,
    pub text: String,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.place, printable(&self.text))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    /// Differences that the listener is converted in spite of.
    pub notes: Vec<Note>,
    /// Reasons to leave it out.
    pub blockers: Vec<Note>,
}

impl Findings {
    pub fn note(&mut self, place: &Place, text: impl Into<String>) {
        let (place, text) = (place.clone(), text.into());
        self.notes.push(Note { place, text });
    }

    pub fn block(&mut self, place: &Place, text: impl Into<String>) {
        let (place, text) = (place.clone(), text.into());
        self.blockers.push(Note { place, text });
    }

    /// Takes an error as a blocker, so that reading goes on and every reason is found.
    pub fn check<T>(&mut self, place: &Place, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|reason| self.block(place, reason)).ok()
    }

    pub fn add(&mut self, other: &Self) {
        self.notes.extend_from_slice(&other.notes);
        self.blockers.extend_from_slice(&other.blockers);
    }
}

/// In the order of the source. A text that several lines of a file share is said once.
pub fn condensed<'a>(notes: impl IntoIterator<Item = &'a Note>) -> Vec<Note> {
    let mut lines = BTreeMap::<_, BTreeSet<usize>>::new();
    for Note { place, text } in notes {
        lines
            .entry((&place.file, text))
            .or_default()
            .insert(place.line);
    }
    let notes = lines.into_iter().filter_map(|((file, text), mut lines)| {
        let (file, line) = (file.clone(), lines.pop_first()?);
        let others = Vec::from_iter(lines.iter().map(usize::to_string));
        let text = match &others[..] {
            [] => text.clone(),
            [other] => format!("{text} (also line {other})"),
            _ => format!("{text} (also lines {})", others.join(", ")),
        };
        Some(Note {
            place: Place { file, line },
            text,
        })
    });
    Vec::from_iter(BTreeSet::from_iter(notes))
}

/// Text from the source as it goes into a message: in backquotes, and cut short.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((cut, _)) => format!("`{}...`", &text[..cut]),
        None => format!("`{text}`"),
    }
}

/// The reason for whatever has no better one. Its arguments are left out: they may be secrets.
pub fn unsupported<T>(what: &str) -> Result<T> {
    Err(format!("{} has no equivalent in ringlb", quoted(what)))
}

/// Bounds time and memory where a small file asks for much, as when each of many listeners
/// inherits many lines.
pub struct Budget(Cell<usize>);

impl Budget {
    /// The price of anything that is kept in memory. A comparison costs 1.
    pub const ITEM: usize = 100;

    pub fn new() -> Self {
        Self(Cell::new(200_000_000))
    }

    pub fn spend(&self, steps: usize) -> Result {
        self.0.set(self.0.get().saturating_sub(steps));
        match self.0.get() {
            0 => Err("the config has more rules than one import can compare; split it".into()),
            _ => Ok(()),
        }
    }

    pub fn keep(&self, items: usize) -> Result {
        self.spend(items.saturating_mul(Self::ITEM))
    }
}
