//! `ringlb plan`.

mod compare;
mod report;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;

use super::keys::KeyFile;
use super::offline;
use super::output::{Output, Skipped, json};
use super::{Failure, Global, load};
use crate::config::{self, Config};
use compare::{Comparison, compare};
use report::{NOBODY, Report, describe_changes};

#[derive(clap::Args)]
pub struct Options {
    /// The file to compare the config with
    #[arg(value_name = "NEW.toml")]
    new: PathBuf,
    /// Compare these keys, one a line (`-` for stdin), instead of a million samples
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Name each key that moves: key, from, to, and the pool if there are several
    #[arg(long)]
    list: bool,
    /// Only this pool
    #[arg(long)]
    pool: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options, global: &Global) -> Result<(), Failure> {
    let (old, new) = (load(&global.config_path())?, load(&options.new)?);
    let keys = options.keys.as_deref().map(KeyFile::open).transpose()?;
    let (mut pools, mut skipped) = (Vec::new(), Vec::new());
    let names = pool_names(&old, &new, options.pool.as_deref())?;
    for &name in &names {
        let [before, after] = [&old, &new].map(|file| file.pools.iter().find(|p| p.name == name));
        match Comparison::new(before, after, keys.is_none()) {
            Ok(comparison) => pools.push(comparison),
            Err(why) => skipped.push(Skipped::new(name, &why)),
        }
    }
    let changes = config::changes(&old, &new);
    let mut output = Output::new();
    if pools.is_empty() && !skipped.is_empty() {
        if !options.json && !options.list {
            output.write(describe_changes(&changes))?;
            output.flush()?;
        }
        return Err(Skipped::failure(&skipped));
    }

    if options.list && options.json {
        output.open_list(r#"{"list":["#)?;
    }
    compare(&mut pools, keys, |moved| match options {
        Options { list: false, .. } => Ok(()),
        Options { json: true, .. } => output.item(&moved),
        _ => {
            let fields = [
                moved.key,
                moved.from.unwrap_or(NOBODY),
                moved.to.unwrap_or(NOBODY),
            ];
            output.row(
                fields
                    .into_iter()
                    .chain((names.len() > 1).then_some(moved.pool)),
            )
        }
    })?;

    let report = Report {
        pools: pools.iter().map(Comparison::report).collect(),
        skipped,
        changes,
    };
    match (options.json, options.list) {
        (true, true) => output.close_list(&report)?,
        (true, false) => output.write(json(&report) + "\n")?,
        (false, false) => output.write(report.describe())?,
        (false, true) => {
            // Standard output holds the list alone, for the next program in the pipe.
            output.flush()?;
            let _ = io::stderr().write_all(report.describe().as_bytes());
        }
    }
    output.flush()
}

fn pool_names<'a>(
    old: &'a Config,
    new: &'a Config,
    chosen: Option<&'a str>,
) -> Result<BTreeSet<&'a str>, Failure> {
    let names = BTreeSet::from_iter(old.pools.iter().chain(&new.pools).map(|pool| &*pool.name));
    match chosen {
        None => Ok(names),
        Some(name) if names.contains(name) => Ok([name].into()),
        Some(name) => Err(offline::unknown("pool", name, names.iter().copied())),
    }
}
