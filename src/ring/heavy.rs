//! A second, small table of the nodes that far outweigh the average.
//!
//! Such a node can win from afar, so a look-up in the whole table would have to walk past a point
//! of nearly every other node to rule it out. Here it is found at once.

use std::sync::Arc;

use super::table::Table;
use super::{Layout, Ring};

/// A look-up passes about this many points of the nodes that are not set apart, at most.
const TIMES_THE_AVERAGE: u64 = 6;
/// Bounds what a change of weight or health has to build.
const MOST: usize = 64;

pub(super) struct Heavy {
    /// Sorted. They are the first of the ring's candidates.
    pub nodes: Vec<usize>,
    pub table: Table,
}

impl Heavy {
    /// `earlier` is that of a ring with the same points.
    pub fn of(ring: &Ring, earlier: Option<&Arc<Self>>) -> Option<Arc<Self>> {
        let weight = |&node: &usize| u64::from(ring.weights[node]);
        let (total, listed) = (
            ring.candidates.iter().map(weight).sum::<u64>(),
            ring.nodes.len(),
        );
        let is_heavy = |node: &&usize| weight(node) * listed as u64 > TIMES_THE_AVERAGE * total;
        let heaviest = ring.candidates.iter().take(MOST).take_while(is_heavy);
        let mut nodes: Vec<_> = heaviest.copied().collect();
        let (first, next) = (nodes.first()?, ring.candidates.get(nodes.len()));
        let gains = next.is_none_or(|next| 2 * weight(next) <= weight(first));
        if ring.layout != Layout::Murmur3 || ring.candidates.len() < 2 || !gains {
            return None;
        }
        nodes.sort_unstable();
        if let Some(same) = earlier.filter(|earlier| earlier.nodes == nodes) {
            return Some(same.clone());
        }
        let entries = ring.hasher.entries(ring.points, &ring.nodes, &nodes);
        let table = Table::new(entries, listed);
        Some(Arc::new(Self { nodes, table }))
    }
}
