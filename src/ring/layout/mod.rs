//! The layouts: how points are labelled and hashed, and how ties end. docs/placement.md defines
//! each. They are formats, so none may ever place a key differently.

mod compatible;
mod label;
mod limits;
mod murmur2;
pub(super) mod murmur3;

use std::fmt;

use super::table::{Entry, Table};
use super::{Error, Node, Weight};
use compatible::{conhash, falcon, go_zero, hashring, md5, nginx};

/// How a ring labels and hashes its points.
///
/// Use the default, unless keys must land where another system's ring puts them. The other
/// layouts take only whole weights, balance less evenly, and can depend on the order of the nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// `points` (512) points for every node and 16 probes for a key. Weight scales distance, so
    /// no key ever moves between two nodes that did not change.
    #[default]
    Murmur3,
    /// nginx's `hash ... consistent`: 160 points for each unit of weight.
    Nginx,
    /// Go's serialx/hashring at commit 49a4782: about 120 points for a node of average weight.
    Hashring,
    /// Go's toolkits/consistent, as in Open-Falcon: `points` (20) each, and no weights.
    Falcon,
    /// The classic Python recipe: `points` (3) each, and no weights.
    Md5,
    /// go-zero's `core/hash`: weight is a percentage of `points` (100).
    GoZero,
    /// The C++ class CConHash: `points` (100) for each unit of weight.
    Conhash,
    /// metang326/consistent_hashing_cpp: `points` (300) for each unit of weight.
    Murmur2,
}

/// A node that gets points.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    index: usize,
    name: &'a str,
    points: u64,
}

impl Layout {
    /// Every layout, the default first.
    pub const ALL: &[Self] = &[
        Self::Murmur3,
        Self::Nginx,
        Self::Hashring,
        Self::Falcon,
        Self::Md5,
        Self::GoZero,
        Self::Conhash,
        Self::Murmur2,
    ];

    /// The layout's name in a config file, such as `go-zero`. It also displays as this.
    pub fn name(self) -> &'static str {
        match self {
            Self::Murmur3 => "murmur3",
            Self::Nginx => "nginx",
            Self::Hashring => "hashring",
            Self::Falcon => "falcon",
            Self::Md5 => "md5",
            Self::GoZero => "go-zero",
            Self::Conhash => "conhash",
            Self::Murmur2 => "murmur2",
        }
    }

    /// The weight of a node that is given none: 100 for go-zero, otherwise 1.
    pub fn default_weight(self) -> Weight {
        match self {
            Self::GoZero => Weight::whole(100),
            _ => Weight::ONE,
        }
    }

    /// What `points` is unless it is set, or `None` where it cannot be set.
    pub fn default_points(self) -> Option<u32> {
        match self {
            Self::Murmur3 => Some(512),
            Self::Nginx | Self::Hashring => None,
            Self::Falcon => Some(20),
            Self::Md5 => Some(3),
            Self::GoZero | Self::Conhash => Some(100),
            Self::Murmur2 => Some(300),
        }
    }

    /// The whole weight that a node's points follow from. At 0 it has none.
    fn point_weight(self, node: &Node, down: bool) -> u64 {
        match self {
            Self::Murmur3 => 1,
            _ if down && self != Self::Nginx => 0,
            _ => (node.weight.thousandths() / 1000).into(),
        }
    }

    /// Whether the points of `old` also serve `new`.
    pub(super) fn keeps_points(self, old: &[Node], new: &[Node]) -> bool {
        let weight = |node: &Node| self.point_weight(node, node.down);
        let alike =
            |(old, new): (&Node, &Node)| old.name() == new.name() && weight(old) == weight(new);
        old.len() == new.len() && old.iter().zip(new).all(alike)
    }

    fn members(
        self,
        points: Option<u32>,
        nodes: &[Node],
        down: fn(&Node) -> bool,
    ) -> Vec<Member<'_>> {
        let setting = u64::from(points.or(self.default_points()).unwrap_or(0));
        let weights = || nodes.iter().map(|node| self.point_weight(node, down(node)));
        let listed = weights().filter(|&weight| weight > 0).count() as u64;
        let total = weights().sum::<u64>().max(1);
        let member = |(index, weight): (usize, u64)| Member {
            index,
            name: nodes[index].name(),
            points: match self {
                Self::Nginx => 160 * weight,
                Self::Hashring => 3 * (40 * listed * weight / total),
                Self::GoZero => setting.max(100) * weight / 100,
                _ => setting * weight,
            },
        };
        let members = weights().enumerate().map(member);
        members.filter(|member| member.points > 0).collect()
    }

    /// Builds the points of nodes that have passed [`Layout::validate`].
    pub(super) fn table(
        self,
        points: Option<u32>,
        hasher: &murmur3::Hasher,
        nodes: &[Node],
    ) -> Result<Table, Error> {
        let members = self.members(points, nodes, Node::is_down);
        let mut entries = match self {
            Self::Murmur3 => collect(&members, |member, add| hasher.points(member, add)),
            Self::Nginx => collect(&members, nginx::points),
            Self::Hashring => collect(&members, hashring::points),
            Self::Falcon => collect(&members, falcon::points),
            Self::GoZero => collect(&members, go_zero::points),
            Self::Conhash => collect(&members, conhash::points),
            Self::Murmur2 => murmur2::draw(&members)?,
            Self::Md5 => return Ok(md5::table(&members, nodes.len())),
        };
        sort(&mut entries);
        if matches!(self, Self::Hashring | Self::Falcon) {
            // The last listed wins.
            let ties = entries.chunk_by_mut(|a, b| a.position == b.position);
            ties.for_each(<[_]>::reverse);
        }
        // These two settle a tie for each key.
        if !matches!(self, Self::Murmur3 | Self::GoZero) {
            entries.dedup_by_key(|entry| entry.position);
        }
        Ok(Table::new(entries, nodes.len()))
    }

    /// The first entry that a key meets, or `table.len()` if it wraps round.
    pub(super) fn seek(self, table: &Table, key: &[u8]) -> usize {
        let position = match self {
            Self::Murmur3 | Self::GoZero => murmur3::low_half(key),
            Self::Nginx => widen(crc32fast::hash(key)),
            // These two pass over a point at the key's own position.
            Self::Hashring => widen(hashring::position(key)) + 1,
            Self::Falcon => widen(crc32fast::hash(key)) + 1,
            Self::Conhash => widen(conhash::position(key)),
            Self::Murmur2 => widen(murmur2::position(key)),
            Self::Md5 => return md5::seek(table, key),
        };
        table.seek(&[position])[0]
    }

    /// How many entries from `index` on share its position, and which of them `key` tries first.
    #[inline]
    pub(super) fn owners_at(self, table: &Table, index: usize, key: &[u8]) -> (usize, usize) {
        match self {
            Self::GoZero => go_zero::owners_at(table, index % table.len(), key),
            _ => (1, 0),
        }
    }

    /// An entry's position as the layout defines it.
    pub(super) fn native_position(self, table: &Table, index: usize) -> u128 {
        let top = u128::from(table.get(index).position);
        match self {
            Self::Murmur3 | Self::GoZero => top,
            Self::Md5 => top << 64 | u128::from(table.low_halves[index]),
            _ => top >> 32,
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Takes one position of a member.
type Add<'a> = &'a mut dyn FnMut(u64);

fn collect(members: &[Member], points: impl Fn(Member, Add)) -> Vec<Entry> {
    let mut entries = Vec::with_capacity(total_points(members) as usize + 1);
    for &member in members {
        points(member, &mut |at| entries.push(Entry::new(at, member.index)));
    }
    entries
}

/// By position, and then by owner.
fn sort(entries: &mut [Entry]) {
    entries.sort_unstable_by_key(|entry| entry.position);
    for tied in entries.chunk_by_mut(|a, b| a.position == b.position) {
        tied.sort_unstable_by_key(|entry| entry.owner());
    }
}

fn total_points(members: &[Member]) -> u64 {
    let points = members.iter().map(|member| member.points);
    points.fold(0, u64::saturating_add)
}

/// Moves a 32-bit position to the top, where the table's index looks.
fn widen(position: u32) -> u64 {
    u64::from(position) << 32
}
