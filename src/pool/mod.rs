//! Upstream state, the choice of an upstream, and the snapshot. No I/O.
