//! One table of the file, checked against the keys that it may hold.

use std::ops::Range;

use toml::de::DeTable;

use super::diagnostic::{Fault, Result, quoted};
use super::keys::{Key, TOP};
use super::value::Value;

#[derive(Clone)]
pub(super) struct Table<'a> {
    /// `None` for a table that was left out, which is all defaults.
    entries: Option<&'a DeTable<'a>>,
    keys: &'static [Key],
    span: Option<Range<usize>>,
}

impl<'a> Table<'a> {
    /// Refuses the first key that is not one of `keys`.
    pub fn new(
        entries: &'a DeTable<'a>,
        keys: &'static [Key],
        span: Option<Range<usize>>,
    ) -> Result<Self> {
        let unknown = entries
            .keys()
            .filter(|written| keys.iter().all(|key| key.name != written.get_ref()))
            .min_by_key(|written| written.span().start);
        let Some(unknown) = unknown else {
            return Ok(Self {
                entries: Some(entries),
                keys,
                span,
            });
        };
        let word = unknown.get_ref().as_ref();
        let fault = Fault::new(
            Some(unknown.span()),
            format!("unknown key {}", quoted(word)),
        );
        Err(match homes(word, TOP, "").as_slice() {
            [] => fault.choose(word, keys.iter().map(|key| key.name)),
            [""] => fault.help("it belongs at the top of the file, above every [table]"),
            homes => fault.help(format!("it belongs in `{}`", homes.join("` or `"))),
        })
    }

    /// The setting as written, or else its default, or else a value that is absent.
    pub fn get(&self, name: &str) -> Value<'a> {
        let key = self.keys.iter().find(|key| key.name == name);
        let key = key.expect("the parser asks only for listed keys");
        match self.entries.and_then(|entries| entries.get(name)) {
            Some(written) => Value::written(key, key.kind, written),
            None => Value::unwritten(key, self.span.clone()),
        }
    }

    /// The setting, only if the file has it.
    pub fn written(&self, name: &str) -> Option<Value<'a>> {
        Some(self.get(name)).filter(Value::is_written)
    }

    /// Reads a setting that has no default.
    pub fn optional<T>(
        &self,
        name: &str,
        read: impl FnOnce(&Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.written(name).as_ref().map(read).transpose()
    }

    /// Reads each item of a list, which is empty if it was left out.
    pub fn list<T>(&self, name: &str, read: impl FnMut(&Value<'a>) -> Result<T>) -> Result<Vec<T>> {
        self.get(name).items().iter().map(read).collect()
    }

    /// A table within this one.
    pub fn table(&self, name: &str) -> Result<Self> {
        let value = self.get(name);
        if value.is_written() {
            return value.table();
        }
        Ok(Self {
            entries: None,
            keys: value.kind().keys(),
            span: self.span.clone(),
        })
    }

    pub fn fault(&self, problem: impl Into<String>) -> Fault {
        Fault::new(self.span.clone(), problem)
    }

    /// Refuses a setting that would be ignored. `context` completes "has no effect".
    pub fn refuse_unused(&self, name: &str, context: &str, help: &str) -> Result<()> {
        match self.entries.and_then(|entries| entries.get_key_value(name)) {
            Some((key, _)) => {
                let problem = format!("`{name}` has no effect {context}");
                Err(Fault::new(Some(key.span()), problem).help(help))
            }
            None => Ok(()),
        }
    }
}

/// The names of the tables that have a key `word`. The top level's is empty.
fn homes(word: &str, keys: &[Key], table: &'static str) -> Vec<&'static str> {
    let here = keys.iter().any(|key| key.name == word).then_some(table);
    let below = keys
        .iter()
        .flat_map(|key| homes(word, key.kind.keys(), key.name));
    let mut homes: Vec<_> = here.into_iter().chain(below).collect();
    if homes.len() > 1 {
        homes.retain(|home| !home.is_empty());
    }
    homes
}
