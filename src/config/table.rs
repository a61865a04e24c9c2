//! One table of the file, with the keys that it may hold.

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
    pub fn top(context: &'a Context<'a>, entries: &'a DeTable<'a>) -> Self {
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
        Ok(Self::new(value.context, keys, content, value.span.clone()))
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
        let keys = value.kind.keys();
        let tables = entries.iter().map(|(key, entry)| {
            let span = Some(key.span());
            match entry.get_ref().as_table().map(Content::Entries) {
                Some(content) => Ok((
                    entry_name(key)?,
                    Self::new(value.context, keys, content, span),
                )),
                None if keys.iter().any(|own| own.name == key.get_ref()) => {
                    Err(Fault::new(span, format!("this {section} has no name")).help(help()))
                }
                None => {
                    let problem = format!("{section} {} must be a table", quoted(key.get_ref()));
                    Err(Fault::new(span, problem).help(help()))
                }
            }
        });
        let mut tables = value.context.mistakes.collect(tables)?;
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
    ) -> Self {
        let table = Self {
            context,
            keys,
            content,
            span,
        };
        table.refuse_inapplicable_keys();
        table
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

    /// Refuses the file, but lets the caller go on to find its other mistakes.
    pub fn refuse(&self, fault: Fault) {
        self.context.mistakes.add(fault);
    }

    /// Refuses a setting that would be ignored, as "`name` has no effect `when`".
    pub fn refuse_unused(&self, name: &str, when: &str, help: &str) {
        if let Some((key, _)) = self.entries().and_then(|all| all.get_key_value(name)) {
            let problem = format!("`{name}` has no effect {when}");
            self.refuse(Fault::new(Some(key.span()), problem).help(help));
        }
    }

    fn entries(&self) -> Option<&'a DeTable<'a>> {
        match self.content {
            Content::Entries(entries) => Some(entries),
            Content::Shorthand(_) | Content::Absent => None,
        }
    }

    /// Enforces each key's [`Key::only_with`].
    fn refuse_inapplicable_keys(&self) {
        for key in self.keys {
            let Some((other, words)) = &key.only_with else {
                continue;
            };
            if self.written(key.name).is_none() {
                continue;
            }
            let when = match self.get(other).optional(Value::word) {
                // That is a mistake of its own.
                Err(_) => continue,
                Ok(Some(word)) if words.contains(&word) => continue,
                Ok(Some(word)) => format!("with {other} = \"{word}\""),
                Ok(None) => format!("without `{other}`"),
            };
            let help = format!("remove it, or set {other} = \"{}\"", words.join("\" or \""));
            self.refuse_unused(key.name, &when, &help);
        }
    }
}
