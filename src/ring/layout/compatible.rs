//! The labels and hashes of the compatible layouts, but for murmur2.

use ::md5::{Digest, Md5};

use super::label::Label;
use super::{Add, Member, widen};
use crate::ring::table::{Entry, Table};

/// A digest as four little-endian words.
fn words(md5: Md5) -> [u32; 4] {
    let digest = u128::from_le_bytes(md5.finalize().into());
    [0, 32, 64, 96].map(|shift| (digest >> shift) as u32)
}

pub(super) mod nginx {
    use super::*;

    pub fn points(member: Member, add: Add) {
        let (host, port) = split(member.name);
        let mut base = crc32fast::Hasher::new();
        base.update([host, "\0", port].concat().as_bytes());
        let mut previous = 0_u32;
        for _ in 0..member.points {
            let mut crc = base.clone();
            crc.update(&previous.to_le_bytes());
            previous = crc.finalize();
            add(widen(previous));
        }
    }

    fn split(name: &str) -> (&str, &str) {
        match (name.split_once(':'), name.rsplit_once(':')) {
            (Some((scheme, path)), _) if scheme.eq_ignore_ascii_case("unix") => (path, ""),
            (_, Some((host, port))) if port.bytes().all(|b| b.is_ascii_digit()) => (host, port),
            _ => (name, ""),
        }
    }
}

pub(super) mod hashring {
    use super::*;

    pub fn points(member: Member, add: Add) {
        Label::new(&[member.name, "-"], "").take(member.points / 3, |label| {
            for &word in &words(Md5::new_with_prefix(label))[..3] {
                add(widen(word));
            }
        });
    }

    pub fn position(key: &[u8]) -> u32 {
        words(Md5::new_with_prefix(key))[0]
    }
}

pub(super) mod falcon {
    use super::*;

    pub fn points(member: Member, add: Add) {
        Label::new(&[], member.name)
            .take(member.points, |label| add(widen(crc32fast::hash(label))));
    }
}

pub(super) mod md5 {
    use super::*;

    fn position(text: &[u8]) -> (u64, u64) {
        let digest = u128::from_be_bytes(Md5::digest(text).into());
        ((digest >> 64) as u64, digest as u64)
    }

    pub fn table(members: &[Member], nodes: usize) -> Table {
        let mut points = Vec::new();
        for member in members {
            let add = |label: &[u8]| points.push((position(label), member.index));
            Label::new(&[member.name, "_"], "").take(member.points, add);
        }
        // The last listed wins a tie.
        points.sort_unstable_by_key(|&(position, owner)| (position, std::cmp::Reverse(owner)));
        points.dedup_by_key(|(position, _)| *position);
        let entries = points
            .iter()
            .map(|&((top, _), owner)| Entry::new(top, owner));
        let mut table = Table::new(entries.collect(), nodes);
        table.low_halves = points.iter().map(|&((_, low), _)| low).collect();
        table
    }

    pub fn seek(table: &Table, key: &[u8]) -> usize {
        let key = position(key);
        let [first] = table.seek(&[key.0]);
        let reached = |&index: &usize| (table.get(index).position, table.low_halves[index]) >= key;
        (first..table.len()).find(reached).unwrap_or(table.len())
    }
}

pub(super) mod go_zero {
    use std::io::Read;

    use super::*;
    use crate::ring::layout::murmur3::low_half;

    pub fn points(member: Member, add: Add) {
        Label::new(&[member.name], "").take(member.points, |label| add(low_half(label)));
    }

    pub fn owners_at(table: &Table, index: usize, key: &[u8]) -> (usize, usize) {
        let shares = |&other: &usize| table.get(other).position == table.get(index).position;
        let owners = (index..table.len()).take_while(shares).count();
        if owners == 1 {
            return (1, 0);
        }
        // Reading from slices cannot fail.
        let hash = murmur3::murmur3_x64_128(&mut b"16777619:".chain(key), 0).unwrap_or(0);
        (owners, (hash as u64 % owners as u64) as usize)
    }
}

pub(super) mod conhash {
    use super::*;

    pub fn points(member: Member, add: Add) {
        // Each label extends the last. Going on from the hash's state keeps the work linear.
        let mut label = Md5::new_with_prefix(member.name);
        Label::new(&[], "").take(member.points, |digits| {
            label.update(digits);
            add(widen(sum(label.clone())));
        });
    }

    pub fn position(key: &[u8]) -> u32 {
        sum(Md5::new_with_prefix(key))
    }

    fn sum(md5: Md5) -> u32 {
        words(md5).into_iter().fold(0, u32::wrapping_add)
    }
}
