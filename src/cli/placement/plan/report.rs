//! What a plan found, as JSON fields and as text.

use serde::Serialize;

use crate::cli::live::text::{Column, Paint, Tone, percent, table};
use crate::cli::placement::output::{Skipped, grouped};
use crate::logging::printable;

/// A table shows only the largest moves.
const MOVES_SHOWN: usize = 20;
/// Stands in text for the upstream of a key that has none.
pub const NOBODY: &str = "-";

#[derive(Serialize)]
pub struct Report<'a> {
    pub pools: Vec<PoolReport<'a>>,
    pub skipped: Vec<Skipped>,
    pub changes: Vec<String>,
}

#[derive(Serialize)]
pub struct PoolReport<'a> {
    pub name: &'a str,
    pub keys: u64,
    pub moved: u64,
    pub least_share: f64,
    pub moves: Vec<MoveReport<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<&'static str>,
}

#[derive(Serialize)]
pub struct MoveReport<'a> {
    pub from: Option<&'a str>,
    pub to: Option<&'a str>,
    pub keys: u64,
}

pub fn describe_changes(changes: &[String]) -> String {
    match changes {
        [] => "no changes\n".into(),
        _ => String::from_iter(
            changes
                .iter()
                .map(|change| format!("{}\n", printable(change))),
        ),
    }
}

impl Report<'_> {
    pub fn describe(&self) -> String {
        let mut sections = vec![describe_changes(&self.changes)];
        sections.extend(self.pools.iter().map(PoolReport::describe));
        sections.extend(self.skipped.iter().map(|pool| format!("{}\n", pool.reason)));
        sections.join("\n")
    }
}

impl PoolReport<'_> {
    fn describe(&self) -> String {
        let share = |keys| percent(keys as f64 / self.keys.max(1) as f64);
        let mut lines = vec![format!(
            "pool {}: {} of keys move ({} of {}); the weights predict about {}",
            printable(self.name),
            share(self.moved),
            grouped(self.moved),
            grouped(self.keys),
            percent(self.least_share)
        )];
        let rows = self.moves.iter().take(MOVES_SHOWN).map(|moved| {
            let [from, to] = [moved.from, moved.to].map(|name| name.unwrap_or(NOBODY).into());
            (
                Tone::Normal,
                [from, to, grouped(moved.keys), share(moved.keys)],
            )
        });
        let columns = [
            Column::Text("FROM"),
            Column::Text("TO"),
            Column::Number("KEYS"),
            Column::Number("SHARE"),
        ];
        if !self.moves.is_empty() {
            lines.extend(table(columns, rows, Paint::Plain));
        }
        if let more @ 1.. = self.moves.len().saturating_sub(MOVES_SHOWN) {
            lines.push(format!("and {more} more; --json lists all"));
        }
        lines.extend(self.note.map(String::from));
        lines.join("\n") + "\n"
    }
}
