//! How large a config may be.

pub const MAX_FILE_BYTES: usize = 8 << 20;
/// In one pool.
pub const MAX_UPSTREAMS: usize = 10_000;
/// In all pools together.
pub const MAX_POINTS: u64 = 16_000_000;
/// In all listeners together, counting each combination that a route with lists stands for.
pub(super) const MAX_ROUTES: usize = 1_000_000;
/// In all listeners together, counting each port of a range.
pub(super) const MAX_LISTEN_ADDRESSES: usize = 500_000;
/// Reported in one run.
pub(super) const MAX_MISTAKES: usize = 50;
