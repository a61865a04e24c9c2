//! Reports unknown keys and misshapen tables, and follows its own advice in the document.
//!
//! The parser then reads what was meant, and so finds the mistakes that lie behind these.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeArray, DeString, DeTable, DeValue};

use super::diagnostic::{Fault, quoted};
use super::key::{Key, Kind};
use super::limits::MAX_MISTAKES;
use super::mistakes::Mistakes;
use super::peers::{self, Meaning};
use super::suggest::suggest;
use super::{homes, secrets, split_address};

type Name<'i> = Spanned<DeString<'i>>;
type Item<'i> = Spanned<DeValue<'i>>;

/// Afterwards `document` has only known keys, unless there are too many mistakes to go on.
pub(super) fn report(document: &mut DeTable, top: &[Key], mistakes: &Mistakes) {
    let path = Vec::new();
    Walk {
        top,
        mistakes,
        path,
    }
    .table(top, document);
}

struct Walk<'a> {
    top: &'a [Key],
    mistakes: &'a Mistakes,
    /// The keys that lead to the current table.
    path: Vec<&'static str>,
}

impl Walk<'_> {
    fn table_name(&self) -> &'static str {
        self.path.last().copied().unwrap_or_default()
    }

    fn table(&mut self, keys: &[Key], table: &mut DeTable) {
        let declared = |name: &Name| keys.iter().find(|key| key.name == name.get_ref());
        let unknown = table.keys().filter(|name| declared(name).is_none());
        let mut unknown: Vec<Name> = unknown.cloned().collect();
        if !unknown.is_empty() {
            unknown.retain(|name| !split_address::is_part(self.table_name(), name.get_ref()));
            unknown.sort_by_key(|name| name.span().start);
            for name in unknown.iter().take_while(|_| !self.mistakes.is_full()) {
                if let Some((name, value)) = table.remove_entry(name) {
                    self.unknown(name, value, keys, table);
                }
            }
            split_address::join(self.table_name(), table, self.mistakes);
        }
        for (name, value) in table.iter_mut() {
            if let Some(key) = declared(name).filter(|key| !key.kind.keys().is_empty()) {
                self.path.push(key.name);
                self.tables_in(key, value);
                self.path.pop();
            }
        }
    }

    fn tables_in(&mut self, key: &Key, value: &mut Item) {
        match key.kind {
            Kind::Map(_) => {
                self.give_names(key, value);
                self.join_names(key, value);
            }
            Kind::List(_) => self.take_names(key, value),
            _ => {}
        }
        let items: Vec<&mut Item> = match (&key.kind, value.get_mut()) {
            (Kind::Map(_), DeValue::Table(named)) => {
                let entries = named.iter_mut();
                let single = entries.map(|(name, item)| self.single(key, name, item));
                single.collect()
            }
            (_, DeValue::Table(table)) => return self.table(key.kind.keys(), table),
            (_, DeValue::Array(items)) => items.iter_mut().collect(),
            _ => return,
        };
        for item in items {
            if let DeValue::Table(table) = item.get_mut() {
                self.table(key.kind.keys(), table);
            }
        }
    }

    /// `[[pool.web]]` for `[pool.web]`.
    fn single<'v, 'i>(&self, key: &Key, name: &Name, item: &'v mut Item<'i>) -> &'v mut Item<'i> {
        let first = item.get_ref().as_array().and_then(|items| items.first());
        let is_name = key.kind.keys().iter().all(|key| key.name != name.get_ref());
        if let Some(first) = first.filter(|first| first.get_ref().is_table() && is_name) {
            let problem = format!("a {} is one table, and not a list of them", key.name);
            let help = format!(
                "write its header in single brackets, as in [{}.web]",
                key.name
            );
            self.add(name.span(), problem, help);
            *item = first.clone();
        }
        item
    }

    /// `[[pool]]` with `name = "web"`, for `[pool.web]`.
    fn give_names<'i>(&self, key: &Key, value: &mut Item<'i>) {
        let named = |item: &Item<'i>| {
            let mut table = item.get_ref().as_table()?.clone();
            let name = table.remove("name")?;
            let text = name.get_ref().as_str()?.to_owned();
            let table = Spanned::new(item.span(), DeValue::Table(table));
            Some((Spanned::new(name.span(), text.into()), table))
        };
        let items = value.get_ref().as_array();
        let Some(entries) =
            items.and_then(|items| items.iter().map(named).collect::<Option<Vec<_>>>())
        else {
            return;
        };
        let mut tables = DeTable::new();
        for (name, table) in entries {
            let problem = format!("a {}'s name goes in its header", key.name);
            let help = format!(
                "write the header as in [{}.web], and remove `name`",
                key.name
            );
            self.add(table.span(), problem, help);
            tables.insert(name, table);
        }
        *value.get_mut() = DeValue::Table(tables);
    }

    /// `[pool.db.example]` for `[pool."db.example"]`.
    fn join_names(&self, key: &Key, value: &mut Item) {
        let (keys, DeValue::Table(named)) = (key.kind.keys(), value.get_mut()) else {
            return;
        };
        let Some(required) = keys.iter().find(|key| key.required) else {
            return;
        };
        let is_table_itself = |(name, item): &(&Name, &Item)| {
            let known = keys.iter().map(|key| key.name);
            holds(item, required.name)
                && suggest(name.get_ref(), known).is_none()
                && peers::key(key.name, name.get_ref()).is_none()
        };
        let (mut outer, mut joined) = (Vec::from_iter(named.keys().cloned()), Vec::new());
        while let Some(name) = outer.pop().filter(|_| joined.len() < MAX_MISTAKES) {
            let Some(DeValue::Table(table)) = named.get_mut(&name).map(Spanned::get_mut) else {
                continue;
            };
            let inner = table.iter().filter(is_table_itself).map(|(n, _)| n.clone());
            let inner: Vec<_> = inner.take(MAX_MISTAKES).collect();
            let inner = Vec::from_iter(inner.iter().filter_map(|n| table.remove_entry(n)));
            if table.is_empty() && !inner.is_empty() {
                named.remove(&name);
            }
            for (last, item) in inner {
                let whole: Name = Spanned::new(last.span(), format!("{name}.{last}").into());
                named.insert(whole.clone(), item);
                outer.push(whole.clone());
                joined.push(whole);
            }
        }
        for name in joined.iter().filter(|name| named.contains_key(*name)) {
            let problem = format!("a {}'s name with dots needs quotes", key.name);
            let help = format!("write the header as [{}.{:?}]", key.name, name.get_ref());
            self.add(name.span(), problem, help);
        }
    }

    /// `[listener.web]` for `[[listener]]`.
    fn take_names(&self, key: &Key, value: &mut Item) {
        let is_named_table = |(name, item): (&Name, &Item)| {
            let known = key.kind.keys().iter().map(|key| key.name);
            item.get_ref().is_table() && suggest(name.get_ref(), known).is_none()
        };
        let named = value.get_ref().as_table();
        let Some(named) = named.filter(|t| !t.is_empty() && t.iter().all(is_named_table)) else {
            return;
        };
        let header = self.path.join(".").replacen("pool.", "pool.NAME.", 1);
        for name in named.keys() {
            let problem = format!("`{}` is a list, so its headers have no names", key.name);
            self.add(
                name.span(),
                problem,
                format!("write the header as [[{header}]]"),
            );
        }
        *value.get_mut() = DeValue::Array(DeArray::from_iter(named.values().cloned()));
    }

    fn unknown<'i>(&self, name: Name<'i>, value: Item<'i>, keys: &[Key], table: &mut DeTable<'i>) {
        let (word, names) = (&**name.get_ref(), keys.iter().map(|key| key.name));
        let fault = Fault::new(Some(name.span()), format!("unknown key {}", quoted(word)));
        let home = |key| homes::describe(key, self.top, &self.path);
        let (meant, remark) = match peers::key(self.table_name(), word) {
            Some(Meaning::Instead(advice)) => {
                return self.mistakes.add(fault.help(fitted(advice, table)));
            }
            Some(Meaning::Needless(why)) => {
                return self.mistakes.add(fault.help(format!("remove it: {why}")));
            }
            Some(Meaning::Renamed(key)) => (Some(key), String::new()),
            Some(Meaning::Like(key, remark)) => (Some(key), format!(", {remark}")),
            None => (None, String::new()),
        };
        let called = |key| format!("ringlb calls it `{key}`{remark}");
        let (fault, key) = match meant {
            Some(key) if names.clone().any(|own| own == key) => (fault.help(called(key)), key),
            _ => {
                let moved = match meant {
                    Some(key) => home(key).map(|at| format!("{}; it belongs {at}", called(key))),
                    None => home(word).map(|at| format!("it belongs {at}")),
                };
                match (moved, suggest(word, names.clone())) {
                    (Some(advice), _) => return self.mistakes.add(fault.help(advice)),
                    (None, Some(key)) => (fault.choose(word, names), key),
                    (None, None) => return self.mistakes.add(fault.choose(word, names)),
                }
            }
        };
        // A message about the value would quote it.
        let is_declared_secret = keys.iter().any(|own| own.name == key && own.secret);
        let hidden =
            (!is_declared_secret && meant.is_none() && secrets::may_be_secret(word, self.top))
                .then(|| value.span());
        match self.rename(Spanned::new(name.span(), key.into()), value, table) {
            true => self.mistakes.add(fault),
            false => {
                let problem = format!("unknown key {}", quoted(word));
                let help =
                    format!("remove it: ringlb's key for this is `{key}`, which is set already");
                self.add(name.span(), problem, help);
            }
        }
        hidden.into_iter().for_each(|span| self.mistakes.mute(span));
    }

    /// Returns false if the table has that key already. Headers at the top may repeat, though.
    fn rename<'i>(&self, name: Name<'i>, value: Item<'i>, table: &mut DeTable<'i>) -> bool {
        let Some(existing) = table.get_mut(&name) else {
            table.insert(name, value);
            return true;
        };
        match (existing.get_mut(), value.into_inner()) {
            (DeValue::Array(all), DeValue::Array(more)) if self.path.is_empty() => {
                more.into_iter().for_each(|item| all.push(item));
            }
            (DeValue::Table(all), DeValue::Table(more)) if self.path.is_empty() => {
                more.into_iter()
                    .for_each(|(name, item)| _ = all.insert(name, item));
            }
            _ => return false,
        }
        true
    }

    fn add(&self, span: Range<usize>, problem: String, help: String) {
        self.mistakes
            .add(Fault::new(Some(span), problem).help(help));
    }
}

/// Whether `value` is a table with `key` in it, at any depth.
fn holds(value: &Item, key: &str) -> bool {
    let table = value.get_ref().as_table();
    table.is_some_and(|table| table.contains_key(key) || table.values().any(|v| holds(v, key)))
}

/// Adds to advice that would otherwise lead to a duplicate key.
fn fitted(advice: &str, table: &DeTable) -> String {
    let settings = advice.split('`').skip(1).step_by(2);
    let mut keys = settings.filter_map(|setting| Some(setting.split_once(" = ")?.0));
    match keys.find(|key| table.contains_key(*key)) {
        Some(key) => format!("{advice}; `{key}` is set already, so change it there"),
        None => advice.into(),
    }
}
