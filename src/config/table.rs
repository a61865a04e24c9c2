//! One table of the file, checked against the keys that it may hold.

use std::ops::Range;

use toml::de::{DeTable, DeValue};

use super::diagnostic::{Fault, Result, quoted};
use super::key::{Key, Kind};
use super::value::{Context, Value, entry_name};

pub(super) struct Table<'a> {
    pub context: &'a Context<'a>,
    keys: &'a [Key],
    content: Content<'a>,
    span: Option<Range<usize>>,
}

enum Content<'a> {
    Entries(&'a DeTable<'a>),
    /// The value of the first key, written in place of the table.
    Shorthand(Value<'a>),
    /// The table is left out, so every key has its default.
    Absent,
}

impl<'a> Table<'a> {
    /// The top level of the file.
    pub fn top(context: &'a Context<'a>, entries: &'a DeTable<'a>) -> Result<Self> {
        Self::new(context, context.keys, Content::Entries(entries), None)
    }

    /// The table that `value` holds.
    pub fn of(value: &Value<'a>) -> Result<Self> {
        let keys = value.kind.keys();
        let content = match (value.written, value.kind) {
            (None, _) => Content::Absent,
            (Some(DeValue::Table(entries)), _) => Content::Entries(entries),
            (Some(_), Kind::TextOr(_)) => Content::Shorthand(value.clone()),
            (Some(_), _) => {
                let example = keys.first().map_or("key", |key| key.name);
                let fault = value.must_be("a table");
                return Err(fault.help(format!("such as {{ {example} = ... }}")));
            }
        };
        Self::new(value.context, keys, content, value.span.clone())
    }

    /// The tables that `value` holds under names of the operator's choice, sorted by name.
    pub fn named(value: &Value<'a>) -> Result<Vec<(String, Self)>> {
        let section = value.key_name();
        let help = || format!("start each {section} with a line such as [{section}.web]");
        let entries = match value.written {
            None => return Ok(Vec::new()),
            Some(DeValue::Table(entries)) => entries,
            Some(_) => return Err(value.must_be("tables with names").help(help())),
        };
        let mut tables = Vec::with_capacity(entries.len());
        for (key, entry) in entries {
            let span = Some(key.span());
            let Some(content) = entry.get_ref().as_table().map(Content::Entries) else {
                return Err(Fault::new(span, format!("this {section} has no name")).help(help()));
            };
            let name = entry_name(key)?;
            let table = Self::new(value.context, value.kind.keys(), content, span)?;
            tables.push((name, table));
        }
        tables.sort_by(|(a, _), (b, _)| a.cmp(b));
        if let Some([_, (name, table)]) = tables.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            let fault = table.fault(format!("duplicate {section} {}", quoted(name)));
            return Err(fault.help("spaces round a name do not count"));
        }
        Ok(tables)
    }

    fn new(
        context: &'a Context<'a>,
        keys: &'a [Key],
        content: Content<'a>,
        span: Option<Range<usize>>,
    ) -> Result<Self> {
        let table = Self {
            context,
            keys,
            content,
            span,
        };
        table.refuse_unknown_keys()?;
        table.refuse_inapplicable_keys()?;
        Ok(table)
    }

    /// The setting as written, or else its default, or else a value that is absent.
    pub fn get(&self, name: &str) -> Value<'a> {
        let index = self.keys.iter().position(|key| key.name == name);
        let index = index.expect("the parser asks only for declared keys");
        let unwritten = Value::unwritten(self.context, &self.keys[index], self.span.clone());
        match &self.content {
            Content::Entries(entries) => match entries.get(name) {
                Some(written) => unwritten.holding(unwritten.kind, written),
                None => unwritten,
            },
            Content::Shorthand(value) if index == 0 => value.clone(),
            Content::Shorthand(_) | Content::Absent => unwritten,
        }
    }

    /// The setting, only if the file has it.
    pub fn written(&self, name: &str) -> Option<Value<'a>> {
        Some(self.get(name)).filter(Value::is_written)
    }

    /// A table within this one.
    pub fn table(&self, name: &str) -> Result<Self> {
        Self::of(&self.get(name))
    }

    pub fn fault(&self, problem: impl Into<String>) -> Fault {
        Fault::new(self.span.clone(), problem)
    }

    /// Refuses a setting that would be ignored, as "`name` has no effect `when`".
    pub fn refuse_unused(&self, name: &str, when: &str, help: &str) -> Result<()> {
        match self
            .entries()
            .and_then(|entries| entries.get_key_value(name))
        {
            Some((key, _)) => {
                let problem = format!("`{name}` has no effect {when}");
                Err(Fault::new(Some(key.span()), problem).help(help))
            }
            None => Ok(()),
        }
    }

    fn entries(&self) -> Option<&'a DeTable<'a>> {
        match self.content {
            Content::Entries(entries) => Some(entries),
            Content::Shorthand(_) | Content::Absent => None,
        }
    }

    fn refuse_unknown_keys(&self) -> Result<()> {
        let unknown = (self.entries().into_iter().flat_map(DeTable::keys))
            .filter(|written| self.keys.iter().all(|key| key.name != written.get_ref()))
            .min_by_key(|written| written.span().start);
        let Some(unknown) = unknown else {
            return Ok(());
        };
        let word = unknown.get_ref().as_ref();
        let fault = Fault::new(
            Some(unknown.span()),
            format!("unknown key {}", quoted(word)),
        );
        Err(match homes(word, self.context.keys, "").as_slice() {
            [] => fault.choose(word, self.keys.iter().map(|key| key.name)),
            [""] => fault.help("it belongs at the top of the file, above every [table]"),
            homes => fault.help(format!("it belongs in `{}`", homes.join("` or `"))),
        })
    }

    /// Enforces each key's [`Key::only_with`].
    fn refuse_inapplicable_keys(&self) -> Result<()> {
        for key in self.keys {
            let Some((other, words)) = &key.only_with else {
                continue;
            };
            if self.written(key.name).is_none() {
                continue;
            }
            let when = match self.get(other).optional(Value::word)? {
                Some(word) if words.contains(&word) => continue,
                Some(word) => format!("with {other} = \"{word}\""),
                None => format!("without `{other}`"),
            };
            let help = format!("remove it, or set {other} = \"{}\"", words.join("\" or \""));
            self.refuse_unused(key.name, &when, &help)?;
        }
        Ok(())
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
