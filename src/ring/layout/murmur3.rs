//! The default layout's points and probes.

use std::sync::Arc;

use murmur3::murmur3_x64_128_of_slice;

use super::label::Label;
use super::{Add, Member};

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
}

pub(super) fn low_half(bytes: &[u8]) -> u64 {
    Hasher::Murmur3.probes(bytes).0
}
