//! Consistent hashing, with no I/O.
//!
//! A [`Ring`] places keys on named, weighted [`Node`]s, so that a change to one node moves only
//! the keys that it must. Its [`Layout`] is a stable format: the same nodes place a key alike on
//! every machine and in every release.
//!
//! ```
//! use ringlb::ring::{Layout, Node, Ring, Weight};
//!
//! let nodes = ["a", "b", "c"].map(|name| Node::new(name, Weight::ONE));
//! let before = Ring::new(Layout::default(), None, nodes.to_vec())?;
//!
//! // Answers are indices into `nodes()`.
//! let order = before.order(b"user-42");
//! assert_eq!(before.owner(b"user-42"), Some(order[0]));
//! // If the owner does not answer, ask for the next.
//! assert_eq!(before.find(b"user-42", |node| node != order[0]), Some(order[1]));
//!
//! // A clone is cheap. A fourth node takes a quarter of the keys, and no other key moves.
//! let mut after = before.clone();
//! after.add(Node::new("d", Weight::ONE))?;
//! let diff = before.diff(&after, 10_000);
//! assert!((diff.moved_share() - 0.25).abs() < 0.02);
//! assert!(diff.moves().all(|moved| moved.to == Some("d")));
//! # Ok::<(), ringlb::ring::Error>(())
//! ```

mod diff;
mod error;
mod heavy;
mod key;
mod layout;
mod node;
mod patch;
mod probe;
mod table;
mod walk;

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;

pub use diff::{Diff, Move};
pub(crate) use diff::{intended_shares, without_equal_ends};
pub use error::Error;
use heavy::Heavy;
pub use key::Key;
pub(crate) use key::samples;
pub use layout::Layout;
use layout::murmur3::Hasher;
pub use node::{Node, Weight};
use patch::Patch;
use table::Table;

/// Places keys on nodes. Clones share their points.
#[derive(Clone)]
pub struct Ring {
    layout: Layout,
    points: Option<u32>,
    hasher: Hasher,
    table: Arc<Table>,
    patch: Option<Arc<Patch>>,
    nodes: Arc<[Node]>,
    /// In thousandths, by node; 0 for one that can own no key.
    weights: Arc<[u32]>,
    /// The nodes that can own a key, heaviest first.
    candidates: Arc<[usize]>,
    heavy: Option<Arc<Heavy>>,
}

/// A position on a ring, and the node that it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Point {
    /// A number of 32, 64 or 128 bits, as the layout defines it.
    pub position: u128,
    /// An index into [`Ring::nodes`].
    pub node: usize,
}

impl Ring {
    /// Builds a ring. `points` is the layout's points setting, or `None` for its default.
    ///
    /// # Errors
    ///
    /// Whatever [`Layout::validate`] refuses.
    pub fn new(layout: Layout, points: Option<u32>, nodes: Vec<Node>) -> Result<Self, Error> {
        Self::build(layout, points, Hasher::Murmur3, nodes)
    }

    /// Builds a ring like the default layout's, but with `hash` for its labels and keys.
    ///
    /// The result of `hash` is mixed further, so one that fills only 32 bits will do.
    /// [`Ring::layout`] reports [`Layout::Murmur3`], whose other rules all apply.
    ///
    /// ```
    /// use ringlb::ring::{Node, Ring, Weight};
    ///
    /// fn fnv1a(bytes: &[u8]) -> u64 {
    ///     let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    ///     bytes.iter().fold(0xcbf2_9ce4_8422_2325, step)
    /// }
    ///
    /// let nodes = vec![Node::new("a", Weight::ONE), Node::new("b", Weight::whole(3))];
    /// let ring = Ring::with_hasher(fnv1a, None, nodes)?;
    /// assert!((ring.shares(10_000)[1] - 0.75).abs() < 0.03);
    /// # Ok::<(), ringlb::ring::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Whatever [`Layout::validate`] refuses for the default layout.
    pub fn with_hasher(
        hash: impl Fn(&[u8]) -> u64 + Send + Sync + 'static,
        points: Option<u32>,
        nodes: Vec<Node>,
    ) -> Result<Self, Error> {
        let hasher = Hasher::Custom(Arc::new(hash));
        Self::build(Layout::Murmur3, points, hasher, nodes)
    }

    /// A ring with the same settings and other nodes.
    ///
    /// It shares this ring's points if the names are the same, in the same order, and what else
    /// differs moves no point: weights and down flags in the default layout, down flags in nginx's.
    /// Otherwise the default layout draws points only for the nodes that are new.
    ///
    /// # Errors
    ///
    /// Whatever [`Layout::validate`] refuses.
    pub fn with_nodes(&self, nodes: Vec<Node>) -> Result<Self, Error> {
        let (layout, points, hasher) = (self.layout, self.points, self.hasher.clone());
        layout.validate(points, &nodes)?;
        let (table, patch, heavy) = match layout {
            _ if layout.keeps_points(&self.nodes, &nodes) => {
                (self.table.clone(), self.patch.clone(), self.heavy.as_ref())
            }
            Layout::Murmur3 => match Patch::new(&hasher, points, self.base(), &nodes) {
                Some(patch) => (self.table.clone(), Some(Arc::new(patch)), None),
                None => (self.table_for(&nodes), None, None),
            },
            _ => (Arc::new(layout.table(points, &hasher, &nodes)?), None, None),
        };
        Ok(Self::assemble(layout, points, hasher, (table, patch), nodes).with_heavy(heavy))
    }

    /// Adds a node at the end of the list.
    ///
    /// # Errors
    ///
    /// If the name is taken or the layout refuses the node. The ring then stays as it was.
    pub fn add(&mut self, node: Node) -> Result<(), Error> {
        *self = self.with_nodes([&self.nodes[..], &[node]].concat())?;
        Ok(())
    }

    /// Removes a node. Those listed after it move up by one index.
    ///
    /// # Errors
    ///
    /// If no node has that name.
    pub fn remove(&mut self, name: &str) -> Result<(), Error> {
        self.edit(name, |nodes, index| drop(nodes.remove(index)))
    }

    /// Gives a node another weight.
    ///
    /// # Errors
    ///
    /// If no node has that name or the layout refuses the weight. The ring then stays as it was.
    pub fn reweight(&mut self, name: &str, weight: Weight) -> Result<(), Error> {
        self.edit(name, |nodes, index| nodes[index].weight = weight)
    }

    /// Marks a node as down, or as up again.
    ///
    /// # Errors
    ///
    /// If no node has that name.
    pub fn set_down(&mut self, name: &str, down: bool) -> Result<(), Error> {
        self.edit(name, |nodes, index| nodes[index].down = down)
    }

    /// The nodes as they were listed, including those that are down or of weight 0.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The layout that the ring was built with.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Every point, by ascending position.
    pub fn points(&self) -> impl ExactSizeIterator<Item = Point> {
        let table = match self.patch {
            Some(_) => self.table_for(&self.nodes),
            None => self.table.clone(),
        };
        (0..table.len()).map(move |index| Point {
            position: self.layout.native_position(&table, index),
            node: table.get(index).owner(),
        })
    }

    /// The node that owns `key`, or `None` if every node is down or of weight 0.
    pub fn owner(&self, key: &[u8]) -> Option<usize> {
        self.find(key, |_| true)
    }

    /// The first node in the failover order of `key` that `accept` takes. Allocates nothing.
    ///
    /// `accept` may be asked about any eligible node, in any order and more than once.
    pub fn find(&self, key: &[u8], mut accept: impl FnMut(usize) -> bool) -> Option<usize> {
        // Knowing one acceptable node bounds the search, which ends at its first point at worst.
        let rank = self.candidates.iter().position(|&node| accept(node))?;
        let heaviest = self.candidates[rank];
        if rank + 1 == self.candidates.len() {
            return Some(heaviest);
        }
        let accept = |node| node == heaviest || accept(node);
        match self.layout {
            Layout::Murmur3 => probe::find(self, key, rank, accept),
            _ => walk::find(self, key, accept),
        }
    }

    /// The failover order of `key`: its owner first, then each node that a retry would go to.
    pub fn order(&self, key: &[u8]) -> Vec<usize> {
        match self.layout {
            _ if self.candidates.len() < 2 => self.candidates.to_vec(),
            Layout::Murmur3 => probe::order(self, key),
            _ => walk::order(self, key),
        }
    }

    /// Each node's share, from 0 to 1, of `samples` keys that are the same at every call.
    pub fn shares(&self, samples: u32) -> Vec<f64> {
        let mut owned = vec![0_u32; self.nodes.len()];
        for node in key::samples(samples).filter_map(|key| self.owner(key.as_bytes())) {
            owned[node] += 1;
        }
        let share = |keys| f64::from(keys) / f64::from(samples.max(1));
        owned.into_iter().map(share).collect()
    }

    /// Which of the keys of [`Ring::shares`] have an owner of another name in `new`.
    pub fn diff(&self, new: &Ring, samples: u32) -> Diff {
        let mut diff = Diff::between(self, new);
        for key in key::samples(samples) {
            diff.count(self.owner(key.as_bytes()), new.owner(key.as_bytes()));
        }
        diff
    }

    fn edit(&mut self, name: &str, edit: impl FnOnce(&mut Vec<Node>, usize)) -> Result<(), Error> {
        let index = self.nodes.iter().position(|node| node.name() == name);
        let index = index.ok_or_else(|| error::Reason::UnknownName(name.into()))?;
        let mut nodes = self.nodes.to_vec();
        edit(&mut nodes, index);
        *self = self.with_nodes(nodes)?;
        Ok(())
    }

    fn build(
        layout: Layout,
        points: Option<u32>,
        hasher: Hasher,
        nodes: Vec<Node>,
    ) -> Result<Self, Error> {
        layout.validate(points, &nodes)?;
        let table = Arc::new(layout.table(points, &hasher, &nodes)?);
        Ok(Self::assemble(layout, points, hasher, (table, None), nodes).with_heavy(None))
    }

    /// The nodes that the table was built for.
    fn base(&self) -> &Arc<[Node]> {
        self.patch.as_ref().map_or(&self.nodes, |patch| &patch.base)
    }

    /// In the default layout.
    fn table_for(&self, nodes: &[Node]) -> Arc<Table> {
        Arc::new(
            self.hasher
                .edited(&self.table, self.points, self.base(), nodes),
        )
    }

    fn with_heavy(mut self, earlier: Option<&Arc<Heavy>>) -> Self {
        self.heavy = Heavy::of(&self, earlier);
        self
    }

    fn assemble(
        layout: Layout,
        points: Option<u32>,
        hasher: Hasher,
        (table, patch): (Arc<Table>, Option<Arc<Patch>>),
        nodes: Vec<Node>,
    ) -> Self {
        let has_points = |index| patch.is_some() || table.has_points(index);
        let weight = |(index, node): (usize, &Node)| match !node.down && has_points(index) {
            true => node.weight.thousandths(),
            false => 0,
        };
        let weights: Arc<[u32]> = nodes.iter().enumerate().map(weight).collect();
        let mut candidates: Vec<_> = (0..nodes.len()).filter(|&i| weights[i] > 0).collect();
        candidates.sort_by_key(|&node| Reverse(weights[node]));
        Self {
            layout,
            points,
            hasher,
            table,
            patch,
            nodes: nodes.into(),
            weights,
            candidates: candidates.into(),
            heavy: None,
        }
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring")
            .field("layout", &self.layout)
            .field("points", &self.points)
            .field("nodes", &self.nodes)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_ring_shares_its_table_until_many_nodes_have_changed() {
        let node = |number: usize| Node::new(number.to_string(), Weight::ONE);
        let first = Ring::new(Layout::Murmur3, Some(4), (0..320).map(node).collect()).unwrap();
        let mut ring = first.clone();
        for shift in 1..=6 {
            ring = ring
                .with_nodes((shift..320 + shift).map(node).collect())
                .unwrap();
            assert_eq!(Arc::ptr_eq(&first.table, &ring.table), shift <= 5);
        }
    }

    #[test]
    fn weights_and_health_rebuild_no_points() {
        let nodes = ["a", "b"].map(|name| Node::new(name, Weight::ONE));
        for (layout, survives_reweight) in [(Layout::Murmur3, true), (Layout::Nginx, false)] {
            let first = Ring::new(layout, None, nodes.to_vec()).unwrap();
            let mut ring = first.clone();
            ring.set_down("a", true).unwrap();
            assert!(Arc::ptr_eq(&first.table, &ring.table));
            for weight in [Weight::ZERO, Weight::whole(7)] {
                ring.reweight("b", weight).unwrap();
                assert_eq!(Arc::ptr_eq(&first.table, &ring.table), survives_reweight);
            }
        }
    }
}
