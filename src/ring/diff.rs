//! The difference between two rings.

use std::cmp::Reverse;
use std::iter::zip;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Node, Ring};

/// How a set of keys moves from one ring to another. Nodes are matched by name.
#[derive(Clone, Debug)]
pub struct Diff {
    old: Arc<[Node]>,
    new: Arc<[Node]>,
    /// For each old node, its index among the new.
    successors: Vec<Option<usize>>,
    keys: u64,
    moves: HashMap<(Option<usize>, Option<usize>), u64>,
}

/// The keys that go from one node to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Move<'a> {
    /// The old owner, or `None` if the keys had none.
    pub from: Option<&'a str>,
    /// The new owner, or `None` if the keys have none.
    pub to: Option<&'a str>,
    /// How many keys.
    pub keys: u64,
}

impl Diff {
    /// One with no key counted yet.
    pub(crate) fn between(old: &Ring, new: &Ring) -> Self {
        let by_name: HashMap<_, _> = new.nodes.iter().map(Node::name).zip(0..).collect();
        let successor = |node: &Node| by_name.get(node.name()).copied();
        Self {
            old: old.nodes.clone(),
            new: new.nodes.clone(),
            successors: old.nodes.iter().map(successor).collect(),
            keys: 0,
            moves: HashMap::default(),
        }
    }

    /// Counts a key by its owners in the two rings, and says whether it moves.
    pub(crate) fn count(&mut self, from: Option<usize>, to: Option<usize>) -> bool {
        let moves = from.map(|node| self.successors[node]) != to.map(Some);
        self.keys += 1;
        if moves {
            *self.moves.entry((from, to)).or_default() += 1;
        }
        moves
    }

    /// How many keys were compared.
    pub fn keys(&self) -> u64 {
        self.keys
    }

    /// How many of them change owner.
    pub fn moved(&self) -> u64 {
        self.moves.values().sum()
    }

    /// The share of them that change owner, from 0 to 1.
    pub fn moved_share(&self) -> f64 {
        self.moved() as f64 / self.keys.max(1) as f64
    }

    /// The share that an ideal ring would move: one that gives each eligible node exactly its
    /// weight's share, before and after, and moves nothing else.
    pub fn least_share(&self) -> f64 {
        let (old, new) = (intended_shares(&self.old), intended_shares(&self.new));
        if old.iter().chain(&new).all(|&share| share == 0.0) {
            return 0.0;
        }
        let kept = |(share, successor): (&f64, &Option<usize>)| Some(share.min(new[(*successor)?]));
        let kept: f64 = old.iter().zip(&self.successors).filter_map(kept).sum();
        // Rounding must not turn "nothing" into a tiny figure.
        ((1.0 - kept) * 1e9).round().abs() / 1e9
    }

    /// Each pair of nodes between which keys move, the largest move first.
    pub fn moves(&self) -> impl ExactSizeIterator<Item = Move<'_>> {
        let named = |(&(from, to), &keys): (&(Option<usize>, Option<usize>), _)| Move {
            from: from.map(|node| self.old[node].name()),
            to: to.map(|node| self.new[node].name()),
            keys,
        };
        let mut moves: Vec<_> = self.moves.iter().map(named).collect();
        moves.sort_unstable_by_key(|moved| (Reverse(moved.keys), moved.from, moved.to));
        moves.into_iter()
    }
}

/// Each node's weight as a share of all the weight that is up.
pub(crate) fn intended_shares(nodes: &[Node]) -> Vec<f64> {
    let weight = |node: &Node| u64::from(node.weight.thousandths()) * u64::from(!node.down);
    let total = nodes.iter().map(weight).sum::<u64>().max(1) as f64;
    let share = |node| weight(node) as f64 / total;
    nodes.iter().map(share).collect()
}

/// The parts of two lists from their first difference to their last.
pub(crate) fn without_equal_ends<'a, T: PartialEq>(old: &'a [T], new: &'a [T]) -> [&'a [T]; 2] {
    let is_equal = |(a, b): &(&T, &T)| a == b;
    let head = zip(old, new).take_while(is_equal).count();
    let (old, new) = (&old[head..], &new[head..]);
    let from_end = zip(old.iter().rev(), new.iter().rev());
    let tail = from_end.take_while(is_equal).count();
    [old, new].map(|list| &list[..list.len() - tail])
}
