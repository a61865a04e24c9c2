//! `ringlb plan`.

mod report;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;

use serde::Serialize;

use super::keys::KeyFile;
use super::offline::{self, Placer, Unanswerable};
use super::output::{Output, Skipped, json};
use super::{Failure, Global, SAMPLES, load};
use crate::config::{self, Balance, Config, Pool};
use crate::ring::{Diff, Key, sample_addresses};
use report::{MoveReport, NOBODY, PoolReport, Report, describe_changes};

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
        match Comparison::new(before, after) {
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

    let sampled = options.keys.is_none();
    let report = Report {
        pools: pools.iter().map(|pool| pool.report(sampled)).collect(),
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

#[derive(Serialize)]
struct MovedKey<'a> {
    pool: &'a str,
    key: &'a str,
    from: Option<&'a str>,
    to: Option<&'a str>,
}

fn compare(
    pools: &mut [Comparison],
    keys: Option<KeyFile>,
    mut on_move: impl FnMut(MovedKey) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let Some(keys) = keys else {
        for pool in pools {
            for ip in sample_addresses(SAMPLES) {
                let typed = Key::address(ip, 32, 128);
                let moved = pool.count(typed.as_str(), |side| sample_key(side.pool, ip));
                moved.map_or(Ok(()), &mut on_move)?;
            }
        }
        return Ok(());
    };
    keys.for_each_batch(|keys| {
        for key in keys {
            for pool in &mut *pools {
                let moved = pool.count(key, |side| side.key(key));
                moved.map_or(Ok(()), &mut on_move)?;
            }
        }
        Ok(())
    })
}

fn sample_key(pool: &Pool, ip: IpAddr) -> Key {
    match pool.policy.balance {
        // The sample stands for a server name, which no prefix shortens.
        Balance::Sni => Key::address(ip, 32, 128),
        _ => Key::address(ip, pool.policy.client_prefix.v4, 128),
    }
}

/// One pool, in both files.
struct Comparison<'a> {
    old: Placer<'a>,
    new: Placer<'a>,
    same_keys: bool,
    same_ring: bool,
    diff: Diff,
}

impl<'a> Comparison<'a> {
    fn new(old: Option<&'a Pool>, new: Option<&'a Pool>) -> Result<Self, Unanswerable> {
        let (old, new) = (
            old.ok_or(Unanswerable::Added)?,
            new.ok_or(Unanswerable::Removed)?,
        );
        let (before, after) = (old.policy, new.policy);
        if before.balance != after.balance {
            return Err(Unanswerable::OtherKeys(before.balance, after.balance));
        }
        let (old, new) = (Placer::new(old, &[])?, Placer::new(new, &[])?);
        Ok(Self {
            same_keys: before.client_prefix == after.client_prefix,
            same_ring: (before.layout, before.points, old.ring.nodes())
                == (after.layout, after.points, new.ring.nodes()),
            diff: Diff::between(&old.ring, &new.ring),
            old,
            new,
        })
    }

    fn count<'s>(
        &'s mut self,
        typed: &'s str,
        key: impl Fn(&Placer) -> Key,
    ) -> Option<MovedKey<'s>> {
        if self.same_keys && self.same_ring {
            self.diff.count(None, None);
            return None;
        }
        let old_key = key(&self.old);
        let from = self.old.ring.owner(old_key.as_bytes());
        let new_key = if self.same_keys {
            old_key
        } else {
            key(&self.new)
        };
        let to = self.new.ring.owner(new_key.as_bytes());
        self.diff.count(from, to).then(|| MovedKey {
            pool: &self.old.pool.name,
            key: typed,
            from: from.map(|node| self.old.name(node)),
            to: to.map(|node| self.new.name(node)),
        })
    }

    fn report(&self, sampled: bool) -> PoolReport<'_> {
        let moves = self.diff.moves().map(|moved| MoveReport {
            from: moved.from,
            to: moved.to,
            keys: moved.keys,
        });
        let v6_prefix = |side: &Placer| side.pool.policy.client_prefix.v6;
        PoolReport {
            name: &self.old.pool.name,
            keys: self.diff.keys(),
            moved: self.diff.moved(),
            least_share: self.diff.least_share(),
            moves: moves.collect(),
            note: (sampled && v6_prefix(&self.old) != v6_prefix(&self.new)).then_some(
                "client_prefix.v6 changes, and the samples are IPv4: any IPv6 client may move",
            ),
        }
    }
}
