//! Why a ring cannot be built.

use super::{Layout, Weight};

/// A setting that a ring cannot honour. It displays as one line that gives the reason.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Error {
    reason: Reason,
    node: Option<usize>,
}

impl Error {
    /// The index of the node at fault, if one alone is.
    pub fn node(&self) -> Option<usize> {
        self.node
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Reason {
    #[error("the name {0:?} is listed twice")]
    DuplicateName(String),
    #[error("no node is named {0:?}")]
    UnknownName(String),
    #[error("the {0} layout has a fixed number of points, so `points` cannot be set")]
    FixedPoints(Layout),
    #[error("`points` must be at least 1")]
    NoPoints,
    #[error("the {0} layout takes only whole weights, not {1}")]
    FractionalWeight(Layout, Weight),
    #[error("the {layout} layout takes no weight above {limit}, and this one is {weight}")]
    HeavyWeight {
        layout: Layout,
        weight: Weight,
        limit: Weight,
    },
    #[error(
        "{points} points would take too long to build: the limit for the {layout} layout is \
         {millions} million; lower `points` or the weights"
    )]
    TooManyPoints {
        layout: Layout,
        points: u64,
        millions: u64,
    },
    #[error(
        "these names would take too long to hash: their lengths times their points exceed 1 GiB; \
         shorten the names or lower `points`"
    )]
    LongLabels,
    #[error(
        "the murmur2 layout cuts labels to 32 bytes, so a name of {length} bytes yields only \
         {found} of the {wanted} points that it needs; use a shorter name or fewer points"
    )]
    OutOfLabels {
        length: usize,
        found: u64,
        wanted: u64,
    },
}

impl Reason {
    pub(super) fn at(self, node: usize) -> Error {
        Error {
            reason: self,
            node: Some(node),
        }
    }
}

impl From<Reason> for Error {
    fn from(reason: Reason) -> Self {
        Self { reason, node: None }
    }
}
