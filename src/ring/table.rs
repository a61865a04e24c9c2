//! The sorted points of a ring, with an index on their top bits.

/// A point as it is stored. Packing saves a quarter of a large ring's memory.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(super) struct Entry {
    /// The top 64 bits: a 32-bit position is shifted up.
    pub position: u64,
    owner: u32,
}

impl Entry {
    pub fn new(position: u64, owner: usize) -> Self {
        let owner = owner as u32;
        Self { position, owner }
    }

    #[inline]
    pub fn owner(self) -> usize {
        self.owner as usize
    }
}

pub(super) struct Table {
    /// Ends in one more entry, at the highest position, which stops every search.
    entries: Box<[Entry]>,
    /// For each value of the top bits, the first entry with that value or a higher one.
    buckets: Box<[u32]>,
    shift: u32,
    has_points: Box<[bool]>,
    /// By entry, where positions have 128 bits. Otherwise empty.
    pub low_halves: Box<[u64]>,
}

impl Table {
    /// `entries` are sorted, and their owners are below `nodes`.
    pub fn new(mut entries: Vec<Entry>, nodes: usize) -> Self {
        // One or two entries to a bucket, and fewer while the index is small anyway.
        let coarse = entries.len().max(2).ilog2();
        let bits = coarse.max((coarse + 2).min(16));
        let shift = u64::BITS - bits;
        let mut buckets = vec![0; 1 << bits];
        let mut has_points = vec![false; nodes];
        for entry in &entries {
            buckets[(entry.position >> shift) as usize] += 1;
            has_points[entry.owner()] = true;
        }
        let mut before = 0;
        for bucket in &mut buckets {
            before += std::mem::replace(bucket, before);
        }
        entries.reserve_exact(1);
        entries.push(Entry::new(u64::MAX, 0));
        Self {
            entries: entries.into(),
            buckets: buckets.into(),
            shift,
            has_points: has_points.into(),
            low_halves: Box::default(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len() - 1
    }

    #[inline]
    pub fn get(&self, index: usize) -> Entry {
        self.entries[index]
    }

    /// Like [`Table::get`], for an index that may have gone round the ring once.
    #[inline]
    pub fn get_wrapping(&self, index: usize) -> Entry {
        self.entries[index.checked_sub(self.len()).unwrap_or(index)]
    }

    pub fn has_points(&self, node: usize) -> bool {
        self.has_points[node]
    }

    /// For each position, the first entry at or above it, or `len()` if there is none.
    ///
    /// The searches advance in step and mostly without branches, so their cache misses overlap.
    #[inline]
    pub fn seek<const N: usize>(&self, positions: &[u64; N]) -> [usize; N] {
        let mut found = positions.map(|at| self.buckets[(at >> self.shift) as usize] as usize);
        for _ in 0..2 {
            for (index, &at) in found.iter_mut().zip(positions) {
                *index += usize::from(self.entries[*index].position < at);
            }
        }
        for (index, &at) in found.iter_mut().zip(positions) {
            while self.entries[*index].position < at {
                *index += 1;
            }
        }
        found
    }
}
