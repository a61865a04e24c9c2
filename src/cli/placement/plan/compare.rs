//! Finds each key's owner in both files.

use std::thread;

use serde::Serialize;

use super::report::{MoveReport, PoolReport};
use crate::cli::placement::keys::{KeyFile, Warnings};
use crate::cli::placement::offline::{Placer, Unanswerable};
use crate::cli::placement::{Failure, SAMPLES};
use crate::config::{Balance, Pool};
use crate::ring::{self, Diff, Key};

const SAMPLES_IN_A_BATCH: usize = 8192;
/// Fewer are not worth starting a thread for.
const KEYS_FOR_A_THREAD: usize = 1024;

/// A key's node in the old ring and in the new.
type Owners = (Option<usize>, Option<usize>);

#[derive(Serialize)]
pub struct MovedKey<'a> {
    pub pool: &'a str,
    pub key: &'a str,
    pub from: Option<&'a str>,
    pub to: Option<&'a str>,
}

/// Counts `keys`, or else the samples, in every pool. `on_move` sees them in their order.
pub fn compare(
    pools: &mut [Comparison],
    keys: Option<KeyFile>,
    mut on_move: impl FnMut(MovedKey) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let mut take = |keys: &[&str]| {
        let owners = Vec::from_iter(pools.iter().map(|pool| pool.all_owners(keys, threads)));
        for (index, key) in keys.iter().enumerate() {
            for (pool, owners) in pools.iter_mut().zip(&owners) {
                let (from, to) = owners.get(index).copied().unwrap_or_default();
                if pool.diff.count(from, to) {
                    on_move(MovedKey {
                        pool: &pool.old.pool.name,
                        key,
                        from: from.map(|node| pool.old.name(node)),
                        to: to.map(|node| pool.new.name(node)),
                    })?;
                }
            }
        }
        Ok(())
    };
    if let Some(keys) = keys {
        let mut warnings = Warnings::default();
        return keys.for_each_batch(|keys| {
            warnings.look_at(keys);
            take(keys)
        });
    }
    let mut samples = ring::samples(SAMPLES).peekable();
    while samples.peek().is_some() {
        let batch = Vec::from_iter(samples.by_ref().take(SAMPLES_IN_A_BATCH));
        take(&Vec::from_iter(batch.iter().map(Key::as_str)))?;
    }
    Ok(())
}

/// One pool, in both files.
pub struct Comparison<'a> {
    old: Placer<'a>,
    new: Placer<'a>,
    sampled: bool,
    same_keys: bool,
    same_ring: bool,
    diff: Diff,
}

impl<'a> Comparison<'a> {
    pub fn new(
        old: Option<&'a Pool>,
        new: Option<&'a Pool>,
        sampled: bool,
    ) -> Result<Self, Unanswerable> {
        let old = old.ok_or(Unanswerable::Added)?;
        let new = new.ok_or(Unanswerable::Removed)?;
        let (before, after) = (old.policy, new.policy);
        if before.balance != after.balance {
            return Err(Unanswerable::OtherKeys(before.balance, after.balance));
        }
        let (old, new) = (Placer::new(old, &[])?, Placer::new(new, &[])?);
        Ok(Self {
            sampled,
            same_keys: before.client_prefix == after.client_prefix,
            same_ring: (before.layout, before.points, old.ring.nodes())
                == (after.layout, after.points, new.ring.nodes()),
            diff: Diff::between(&old.ring, &new.ring),
            old,
            new,
        })
    }

    /// By key, or nothing at all where no key can move.
    fn all_owners(&self, keys: &[&str], threads: usize) -> Vec<Owners> {
        if self.same_keys && self.same_ring {
            return Vec::new();
        }
        let mut owners = vec![(None, None); keys.len()];
        let length = keys.len().div_ceil(threads).max(KEYS_FOR_A_THREAD);
        let fill = |(keys, owners): (&[&str], &mut [Owners])| {
            for (key, owners) in keys.iter().zip(owners) {
                *owners = self.owners(key);
            }
        };
        thread::scope(|scope| {
            let mut parts = keys.chunks(length).zip(owners.chunks_mut(length));
            let own_part = parts.next();
            for part in parts {
                scope.spawn(move || fill(part));
            }
            own_part.into_iter().for_each(fill);
        });
        owners
    }

    fn owners(&self, text: &str) -> Owners {
        let key = |side: &Placer| match side.pool.policy.balance {
            // The sample stands for a server name, which no prefix shortens.
            Balance::Sni if self.sampled => Key::name(text.as_bytes()),
            _ => side.key(text),
        };
        let old_key = key(&self.old);
        let from = self.old.ring.owner(old_key.as_bytes());
        let new_key = if self.same_keys {
            old_key
        } else {
            key(&self.new)
        };
        (from, self.new.ring.owner(new_key.as_bytes()))
    }

    pub fn report(&self) -> PoolReport<'_> {
        let moves = self.diff.moves().map(|moved| MoveReport {
            from: moved.from,
            to: moved.to,
            keys: moved.keys,
        });
        let v6_prefix = |side: &Placer| side.pool.policy.client_prefix.v6;
        let note = if self.diff.keys() == 0 {
            Some("the key file is empty, so nothing was compared")
        } else if self.new.fixed_order.is_some() && !self.new.pool.policy.failback {
            Some(
                "with failback = false, a running balancer stays with the upstream in use while that is up",
            )
        } else if self.sampled && v6_prefix(&self.old) != v6_prefix(&self.new) {
            Some("client_prefix.v6 changes, and the samples are IPv4: any IPv6 client may move")
        } else {
            None
        };
        PoolReport {
            name: &self.old.pool.name,
            keys: self.diff.keys(),
            moved: self.diff.moved(),
            least_share: self.diff.least_share(),
            moves: moves.collect(),
            note,
        }
    }
}
