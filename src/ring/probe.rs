//! Look-ups in the default layout, where the least distance from any probe, over weight, wins.

use std::array;
use std::cmp::Ordering;

use super::Ring;
use super::table::Table;

const PROBES: usize = 16;

/// A table, and where its owners are in the ring's list if they have moved.
type Points<'a> = (&'a Table, Option<&'a [Option<usize>]>);

#[derive(Clone, Copy)]
struct Score {
    node: usize,
    distance: u64,
}

impl Score {
    #[inline]
    fn compare(self, other: Self, ring: &Ring) -> Ordering {
        let scaled = |distance, node: usize| u128::from(distance) * u128::from(ring.weights[node]);
        let name = |node: usize| ring.nodes[node].name();
        scaled(self.distance, other.node)
            .cmp(&scaled(other.distance, self.node))
            .then_with(|| name(self.node).cmp(name(other.node)))
    }

    /// The distance beyond which not even a node of weight `heaviest` could equal this score.
    #[inline]
    fn reach(self, heaviest: u32, ring: &Ring) -> u64 {
        let weight = ring.weights[self.node];
        if weight == heaviest {
            return self.distance;
        }
        let reach = u128::from(self.distance) * u128::from(heaviest) / u128::from(weight);
        reach.try_into().unwrap_or(u64::MAX)
    }
}

/// `rank` is that of the first of the ring's candidates that `accept` takes.
pub(super) fn find(
    ring: &Ring,
    key: &[u8],
    rank: usize,
    mut accept: impl FnMut(usize) -> bool,
) -> Option<usize> {
    let (probes, mut best) = (probes(ring, key), None::<Score>);
    // Looks at the nodes from this rank on. Heavier ones have been refused, or have had their turn.
    let mut search = |table: Points, rank: usize| {
        let Some(heaviest) = ring.candidates.get(rank).map(|&node| ring.weights[node]) else {
            return;
        };
        let reach = best.map_or(u64::MAX, |best| best.reach(heaviest, ring));
        sweep(ring, table, &probes, reach, |score| {
            let wins = ring.weights[score.node] <= heaviest
                && best.is_none_or(|best| score.compare(best, ring).is_lt())
                && accept(score.node);
            wins.then(|| best.insert(score).reach(heaviest, ring))
        });
    };
    let heavy = ring.heavy.as_deref().filter(|h| rank < h.nodes.len());
    if let Some(heavy) = heavy {
        search((&heavy.table, None), rank);
    }
    let (mut first, mut second) = tables(ring);
    // A search has no bound until it has met an acceptable node.
    if let Some(joined) = second
        .as_mut()
        .filter(|(table, _)| table.has_points(ring.candidates[rank]))
    {
        std::mem::swap(&mut first, joined);
    }
    for table in [first].into_iter().chain(second) {
        search(table, heavy.map_or(rank, |heavy| heavy.nodes.len()));
    }
    best.map(|best| best.node)
}

pub(super) fn order(ring: &Ring, key: &[u8]) -> Vec<usize> {
    let mut nearest: Vec<Option<u64>> = vec![None; ring.nodes.len()];
    let (main, joined) = tables(ring);
    let has_joined = |node: &&usize| joined.is_some_and(|(table, _)| table.has_points(**node));
    let count = ring.candidates.iter().filter(has_joined).count();
    let searches = [(Some(main), ring.candidates.len() - count), (joined, count)];
    for (table, mut unseen) in searches {
        let Some(table) = table.filter(|_| unseen > 0) else {
            continue;
        };
        let mut farthest = 0;
        let visit = |Score { node, distance }| {
            if nearest[node].is_none() {
                unseen -= 1;
                farthest = distance.max(farthest);
            }
            nearest[node] = Some(nearest[node].map_or(distance, |least| distance.min(least)));
            (unseen == 0).then_some(farthest)
        };
        sweep(ring, table, &probes(ring, key), u64::MAX, visit);
    }
    let score =
        |(node, distance): (_, Option<_>)| distance.map(|distance| Score { node, distance });
    let mut scores: Vec<_> = nearest.into_iter().enumerate().filter_map(score).collect();
    scores.sort_unstable_by(|a, b| a.compare(*b, ring));
    scores.into_iter().map(|score| score.node).collect()
}

/// The ring's own table, and that of the nodes which have joined since it was built.
#[inline]
fn tables(ring: &Ring) -> (Points<'_>, Option<Points<'_>>) {
    let patch = ring.patch.as_deref();
    let joined = patch.and_then(|patch| Some((patch.joined.as_ref()?, None)));
    ((&ring.table, patch.map(|patch| &*patch.owners)), joined)
}

#[inline]
fn probes(ring: &Ring, key: &[u8]) -> [u64; PROBES] {
    let (first, stride) = ring.hasher.probes(key);
    array::from_fn(|probe| first.wrapping_add(stride.wrapping_mul(probe as u64)))
}

/// Shows `visit` the points of eligible nodes, roughly nearest first. The sweep ends once it has
/// shown every point within `reach` of a probe, and `visit` may answer with a shorter one.
///
/// All probes advance within one radius, which doubles. Finishing one probe before the next would
/// walk far from the first, only to find a much nearer point at another.
#[inline]
fn sweep(
    ring: &Ring,
    (table, owners): Points,
    probes: &[u64; PROBES],
    mut reach: u64,
    mut visit: impl FnMut(Score) -> Option<u64>,
) {
    let starts = table.seek(probes);
    let mut cursors = starts;
    let distance = |probe: usize, at| table.get_wrapping(at).position.wrapping_sub(probes[probe]);
    let mut distances: [u64; PROBES] = array::from_fn(|probe| distance(probe, starts[probe]));

    let mut radius = distances.into_iter().fold(reach, u64::min);
    loop {
        // A bit for each probe with a point in range. A branch for each would be mispredicted.
        let in_range = |probe: usize| u32::from(distances[probe] <= radius) << probe;
        let mut due: u32 = (0..PROBES).map(in_range).sum();
        while due != 0 {
            let probe = due.trailing_zeros() as usize;
            due &= due - 1;
            let (mut cursor, mut next) = (cursors[probe], distances[probe]);
            let full_turn = starts[probe] + table.len();
            while next <= radius && cursor < full_turn {
                let owner = table.get_wrapping(cursor).owner();
                if let Some(node) = owners.map_or(Some(owner), |owners| owners[owner])
                    && ring.weights[node] > 0
                    && let Some(nearer) = visit(Score {
                        node,
                        distance: next,
                    })
                {
                    reach = nearer;
                    radius = radius.min(reach);
                }
                cursor += 1;
                next = distance(probe, cursor);
            }
            (cursors[probe], distances[probe]) = (cursor, next);
        }
        if radius == reach {
            return;
        }
        let mean_gap = u64::MAX / table.len() as u64;
        radius = radius.saturating_mul(2).max(mean_gap).min(reach);
    }
}
