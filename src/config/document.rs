//! The file as a TOML document.

use std::cell::Cell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::admin;
use super::diagnostic::{Fault, Result};
use super::env::{self, Expanded, Needed};
use super::key::Key;
use super::limits::MAX_ROUTES;
use super::mistakes::Mistakes;
use super::section::Section;
use super::syntax::Mended;
use super::table::Table;
use super::top::{self, Config};
use super::unknown;
use super::value::Context;

/// One reading of one file.
pub(super) struct Reader<'a> {
    keys: Vec<Key>,
    folder: &'a Path,
    mistakes: Mistakes,
}

impl<'a> Reader<'a> {
    pub fn new(folder: &'a Path) -> Self {
        Self {
            keys: Config::keys(),
            folder,
            mistakes: Mistakes::default(),
        }
    }

    /// Fails with at least one mistake.
    pub fn config(&self, text: &str, needed: Needed) -> Result<Config, Vec<Fault>> {
        let mended;
        let document = match DeTable::parse(text) {
            Ok(document) => Some(document.into_inner()),
            Err(_) => {
                mended = Mended::new(text, &self.keys, &self.mistakes);
                mended.as_ref().and_then(Mended::document)
            }
        };
        let Some(mut document) = document else {
            return Err(self.mistakes.take());
        };
        if document.is_empty() {
            self.mistakes.add(no_listener("the file is empty"));
            return Err(self.mistakes.take());
        }
        unknown::report(&mut document, &self.keys, &self.mistakes);
        let expanded = self.expand(&mut document, needed);
        let config = self.mistakes.note(self.read(&document));
        let mut faults = self.mistakes.take();
        for fault in &mut faults {
            let written = fault.span.clone().and_then(|span| text.get(span));
            match &expanded {
                Some(expanded) => env::conceal(fault, expanded),
                None if written.is_some_and(|w| w.starts_with(['"', '\'']) && w.contains("${")) => {
                    fault.help =
                        Some("to use variables, put `expand_env = true` at the top".into());
                }
                None => {}
            }
        }
        config.filter(|_| faults.is_empty()).ok_or(faults)
    }

    /// `admin.socket`, whatever is wrong with the rest of the file.
    pub fn control_socket(&self, text: &str) -> Option<PathBuf> {
        let mut document = DeTable::parse(text).ok()?.into_inner();
        self.expand(&mut document, Needed::Placement);
        let context = self.context(None);
        let admin = Table::top(&context, &document).table("admin").ok()?;
        admin::socket_path(&admin.written("socket")?).ok()
    }

    /// The values that have text from the environment in them.
    pub fn expanded(&self, text: &str) -> Vec<Expanded> {
        let document = DeTable::parse(text).ok();
        let expanded = document.and_then(|d| self.expand(&mut d.into_inner(), Needed::All));
        expanded.unwrap_or_default()
    }

    fn context(&self, pools: Option<Vec<String>>) -> Context<'_> {
        Context {
            keys: &self.keys,
            folder: self.folder,
            mistakes: &self.mistakes,
            pools,
            routes_left: Cell::new(MAX_ROUTES),
        }
    }

    /// `None` unless the file asks for it.
    fn expand(&self, document: &mut DeTable, needed: Needed) -> Option<Vec<Expanded>> {
        let is_on = Table::top(&self.context(None), document)
            .get("expand_env")
            .flag();
        (is_on.ok()?).then(|| env::expand(document, needed, &self.mistakes))
    }

    fn read(&self, document: &DeTable) -> Result<Config> {
        // Listeners refer to pools, so a first pass finds the pools' names.
        let first_pass = self.context(None);
        let pools = Table::named(&Table::top(&first_pass, document).get("pool"));
        let names = pools.map(|pools| pools.into_iter().map(|(name, _)| name).collect());
        let context = self.context(self.mistakes.note(names));

        let top = Table::top(&context, document);
        if top.get("listener").items().is_empty() {
            self.mistakes.add(no_listener("there is no listener"));
        }
        // Addresses that overlap are worth knowing of, whatever else is wrong.
        Config::from_table(&top).inspect_err(|_| _ = top::claim_listeners(&top))
    }
}

fn no_listener(problem: &str) -> Fault {
    Fault::new(None, problem).help("add a [[listener]] with an `address` and a `pool`")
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
