//! Consistent hashing, with no I/O.

/// An upstream's weight, exact to three decimals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Weight(u32);

/// How points are labelled and hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Layout {
    /// The default.
    Murmur3,
}
