//! The file as a TOML document.

use std::cell::Cell;
use std::ops::Range;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::diagnostic::{Fault, Result, quoted};
use super::limits::MAX_ROUTES;
use super::section::Section;
use super::table::Table;
use super::top::Config;
use super::value::{Context, is_space};

pub(super) fn read(text: &str, folder: &Path) -> Result<Config> {
    let document = DeTable::parse(text).map_err(|error| syntax_fault(text, &error))?;
    let (document, keys) = (document.get_ref(), Config::keys());
    let context = |pools| Context {
        keys: &keys,
        folder,
        pools,
        routes_left: Cell::new(MAX_ROUTES),
    };

    // Listeners refer to pools, so a first pass finds the pools' names.
    let first_pass = context(Vec::new());
    let pools = Table::named(&Table::top(&first_pass, document)?.get("pool"))?;
    let context = context(pools.into_iter().map(|(name, _)| name).collect());

    let top = Table::top(&context, document)?;
    if top.get("listener").items().is_empty() {
        let problem = match document.is_empty() {
            true => "the file is empty",
            false => "there is no listener",
        };
        let fault = top.fault(problem);
        return Err(fault.help("add a [[listener]] with an `address` and a `pool`"));
    }
    Config::from_table(&top)
}

/// Where the setting at `keys` is written, or else the nearest table around it.
pub(super) fn locate<'a>(
    text: &str,
    mut keys: impl Iterator<Item = &'a str>,
) -> Option<Range<usize>> {
    let document = DeTable::parse(text).ok()?;
    let mut found = document.get_ref().get(keys.next()?)?;
    for key in keys {
        let inner = match found.get_ref() {
            DeValue::Table(table) => table.get(key),
            DeValue::Array(list) => key.parse().ok().and_then(|index: usize| list.get(index)),
            _ => None,
        };
        // A list of one may be written as its item, so a step can be missing.
        found = inner.unwrap_or(found);
    }
    Some(found.span())
}

/// TOML's own complaint, with the likely cause where the line shows one.
fn syntax_fault(text: &str, error: &toml::de::Error) -> Fault {
    let span = error.span().unwrap_or(0..0);
    let (before, rest) = text.split_at(text.floor_char_boundary(span.start));
    let marked = &rest[..rest.floor_char_boundary(span.len())];
    let line_start = before.rfind('\n').map_or(0, |end| end + 1);
    let line = text[line_start..].lines().next().unwrap_or_default();
    let code = line
        .split('#')
        .next()
        .unwrap_or_default()
        .trim_matches([' ', '\t']);
    let assigned = code.split_once('=').map(|(_, value)| value.trim());

    let problem = match error.message() {
        "duplicate key" => format!("duplicate key {}", quoted(marked)),
        message => format!(
            "invalid TOML: {}",
            message.chars().take(200).collect::<String>()
        ),
    };
    let fault = Fault::new(Some(span), problem);
    if code.contains(['“', '”', '„', '‘', '’']) {
        fault.help("this line has curly quotes: write straight ones (\")")
    } else if code.contains(char::REPLACEMENT_CHARACTER) {
        fault.help("this line is not valid UTF-8: save the file as UTF-8")
    } else if let Some(c) = code
        .chars()
        .find(|&c| !matches!(c, ' ' | '\t') && (is_space(c) || c.is_control()))
    {
        fault.help(format!(
            "this line holds the invisible character U+{:04X}: replace it with a plain space",
            u32::from(c)
        ))
    } else if code.starts_with("```") {
        fault.help("this is a Markdown code fence: remove it, and the one that closes it")
    } else if code.starts_with("<<<<<<<") {
        fault.help("this is the mark of a merge conflict: resolve it")
    } else if code.starts_with("//") || code.starts_with(';') {
        fault.help("a comment starts with `#`")
    } else if code == "[listener]" {
        fault.help("start each listener with [[listener]], in double brackets")
    } else if assigned
        .is_some_and(|value| !value.is_empty() && !value.contains(['"', '\'', '[', '{']))
        && error.message() != "duplicate key"
    {
        fault.help("addresses, durations and other text go in quotes; true, false and numbers such as 1.5 do not")
    } else {
        fault
    }
}
