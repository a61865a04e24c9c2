//! Look-ups in the compatible layouts: one probe, then up the ring.

use super::Ring;

pub(super) fn find(
    ring: &Ring,
    key: &[u8],
    mut accept: impl FnMut(usize) -> bool,
) -> Option<usize> {
    let table = &*ring.table;
    let mut index = ring.layout.seek(table, key);
    let full_turn = index + table.len();
    while index < full_turn {
        // Only go-zero keeps several owners at one position.
        let (owners, first) = ring.layout.owners_at(table, index, key);
        for turn in (first..owners).chain(0..first) {
            let node = table.get_wrapping(index + turn).owner();
            if ring.weights[node] > 0 && accept(node) {
                return Some(node);
            }
        }
        index += owners;
    }
    None
}

pub(super) fn order(ring: &Ring, key: &[u8]) -> Vec<usize> {
    let mut seen = vec![false; ring.nodes.len()];
    let mut order = Vec::with_capacity(ring.candidates.len());
    find(ring, key, |node| {
        if !std::mem::replace(&mut seen[node], true) {
            order.push(node);
        }
        order.len() == ring.candidates.len()
    });
    order
}
