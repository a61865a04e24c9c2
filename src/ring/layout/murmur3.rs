//! The default layout's points and probes.

use std::sync::Arc;

use foldhash::HashMap;
use murmur3::murmur3_x64_128_of_slice;

use super::label::Label;
use super::{Add, Layout, Member, collect, sort};
use crate::ring::Node;
use crate::ring::table::{Entry, Table};

type HashFunction = dyn Fn(&[u8]) -> u64 + Send + Sync;

#[derive(Clone)]
pub(in crate::ring) enum Hasher {
    Murmur3,
    Custom(Arc<HashFunction>),
}

impl Hasher {
    /// A key's first probe, and the stride to each next one.
    #[inline]
    pub fn probes(&self, key: &[u8]) -> (u64, u64) {
        let hash = match self {
            Self::Murmur3 => murmur3_x64_128_of_slice(key, 0),
            // This spreads a narrow hash over the ring, and yields the stride.
            Self::Custom(hash) => murmur3_x64_128_of_slice(&hash(key).to_le_bytes(), 0),
        };
        (hash as u64, (hash >> 64) as u64)
    }

    pub(super) fn points(&self, member: Member, add: Add) {
        Label::new(&[member.name, "#"], "").take(member.points, |label| add(self.probes(label).0));
    }

    /// The sorted points of some of the nodes.
    pub fn entries(&self, points: Option<u32>, nodes: &[Node], some: &[usize]) -> Vec<Entry> {
        let points = points.or(Layout::Murmur3.default_points()).unwrap_or(0);
        let member = |&index: &usize| Member {
            index,
            name: nodes[index].name(),
            points: points.into(),
        };
        let members: Vec<_> = some.iter().map(member).collect();
        let mut entries = collect(&members, |member, add| self.points(member, add));
        sort(&mut entries);
        entries
    }

    /// The table of `new`, from that of `old`. Merging costs a fraction of hashing and sorting.
    pub fn edited(&self, table: &Table, points: Option<u32>, old: &[Node], new: &[Node]) -> Table {
        let (new_index, joining) = match_names(old, new);
        let added = self.entries(points, new, &joining);
        let staying = new_index.iter().flatten().count() * (table.len() / old.len().max(1));

        let mut entries = Vec::with_capacity(staying + added.len() + 1);
        let mut added = added.into_iter().peekable();
        for entry in (0..table.len()).map(|index| table.get(index)) {
            while let Some(earlier) = added.next_if(|new| new.position < entry.position) {
                entries.push(earlier);
            }
            if let Some(owner) = new_index[entry.owner()] {
                entries.push(Entry::new(entry.position, owner));
            }
        }
        entries.extend(added);
        // Only a hash function of the caller's makes ties likely.
        if matches!(self, Self::Custom(_)) {
            sort(&mut entries);
        }
        Table::new(entries, new.len())
    }
}

/// The index in `new` of each node of `old`, and the indices of the other nodes of `new`.
pub(in crate::ring) fn match_names(old: &[Node], new: &[Node]) -> (Vec<Option<usize>>, Vec<usize>) {
    let mut joining: HashMap<_, _> = new.iter().map(Node::name).zip(0..).collect();
    let new_index = old.iter().map(|n| joining.remove(n.name())).collect();
    (new_index, joining.into_values().collect())
}

pub(super) fn low_half(bytes: &[u8]) -> u64 {
    Hasher::Murmur3.probes(bytes).0
}
