//! Nodes and their weights.

use std::fmt;
use std::sync::Arc;

/// A node's weight, exact to three decimals. It displays as `1` or `2.5`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Weight(u32);

impl Weight {
    /// A node of this weight owns no key.
    pub const ZERO: Self = Self(0);
    /// The usual weight.
    pub const ONE: Self = Self::whole(1);

    /// A weight with no fraction.
    pub const fn whole(weight: u16) -> Self {
        Self(weight as u32 * 1000)
    }

    /// The weight `thousandths / 1000`.
    pub const fn from_thousandths(thousandths: u32) -> Self {
        Self(thousandths)
    }

    /// The weight times 1000.
    pub const fn thousandths(self) -> u32 {
        self.0
    }

    /// The nearest floating-point number.
    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / 1000.0
    }
}

impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The shortest text that reads back as this float has no more than three decimals.
        self.as_f64().fmt(f)
    }
}

/// A member of a ring. Its name is its identity, and is what the layout hashes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    name: Arc<str>,
    pub(super) weight: Weight,
    pub(super) down: bool,
}

impl Node {
    /// A node that is up.
    pub fn new(name: impl Into<Arc<str>>, weight: Weight) -> Self {
        Self {
            name: name.into(),
            weight,
            down: false,
        }
    }

    /// The same node, down or up. One that is down stays listed but owns no key.
    #[must_use]
    pub fn with_down(self, down: bool) -> Self {
        Self { down, ..self }
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The node's weight, also while it is down.
    pub fn weight(&self) -> Weight {
        self.weight
    }

    /// Whether the node is marked as down.
    pub fn is_down(&self) -> bool {
        self.down
    }
}
