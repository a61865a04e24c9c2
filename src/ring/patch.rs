//! The few nodes that have joined or left a large ring since its table was built.
//!
//! Copying millions of points for each would be most of a reload's time. So the table is shared,
//! and a look-up skips the points of those that left, and also searches a small second table.

use std::sync::Arc;

use super::layout::murmur3::{Hasher, match_names};
use super::node::Node;
use super::table::Table;

/// A smaller ring is copied in a few milliseconds.
const LEAST_NODES: usize = 256;
/// Once more than one node in this many has joined or left, the table is built anew.
const ONE_IN: usize = 32;

pub(super) struct Patch {
    /// The nodes that the table was built for.
    pub base: Arc<[Node]>,
    /// The index that each of those has now.
    pub owners: Vec<Option<usize>>,
    pub joined: Option<Table>,
}

impl Patch {
    /// `None` if it is better to build a table.
    pub fn new(
        hasher: &Hasher,
        points: Option<u32>,
        base: &Arc<[Node]>,
        nodes: &[Node],
    ) -> Option<Self> {
        if base.len() < LEAST_NODES {
            return None;
        }
        let (owners, joining) = match_names(base, nodes);
        let left = owners.iter().filter(|owner| owner.is_none()).count();
        let joined = || Table::new(hasher.entries(points, nodes, &joining), nodes.len());
        (left + joining.len() <= base.len() / ONE_IN).then(|| Self {
            base: base.clone(),
            owners,
            joined: (!joining.is_empty()).then(joined),
        })
    }
}
