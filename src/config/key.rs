//! What the parser and the JSON Schema know about a key. Both read this, so they cannot disagree.

#[derive(Clone)]
pub(super) struct Key {
    pub name: &'static str,
    pub kind: Kind,
    pub description: String,
    /// Read as if the file held this text.
    pub default: Option<&'static str>,
    pub required: bool,
    /// The key is refused unless this other key of its table has one of these words.
    pub only_with: Option<(&'static str, Vec<&'static str>)>,
    /// Messages list it before the other keys of its table.
    pub first: bool,
    /// No message shows its value.
    pub secret: bool,
}

impl Key {
    pub fn new(name: &'static str, kind: Kind, description: &str) -> Self {
        Self {
            name,
            kind,
            description: description.trim().into(),
            default: None,
            required: false,
            only_with: None,
            first: false,
            secret: false,
        }
    }
}

/// The form of a value in the file.
#[derive(Clone)]
pub(super) enum Kind {
    Text,
    Flag,
    /// From the first number to the second.
    Whole(u32, u32),
    /// The same, with up to three decimals.
    Decimal(u32, u32),
    Duration,
    /// A duration or `"off"`.
    Timeout,
    Words(Vec<&'static str>),
    /// A list, or one item alone.
    List(Box<Kind>),
    Table(Vec<Key>),
    /// A table, or text that is short for a table with only the first key.
    TextOr(Vec<Key>),
    /// Values under names of the operator's choice.
    Map(Box<Kind>),
}

impl Kind {
    pub fn list(item: Self) -> Self {
        Self::List(Box::new(item))
    }

    pub fn map(item: Self) -> Self {
        Self::Map(Box::new(item))
    }

    pub fn is_quantity(&self) -> bool {
        matches!(
            self,
            Self::Whole(..) | Self::Decimal(..) | Self::Duration | Self::Timeout
        )
    }

    /// The kind of a list's or a map's items.
    pub fn item(&self) -> &Self {
        match self {
            Self::List(item) | Self::Map(item) => item,
            kind => kind,
        }
    }

    /// The keys of the tables that a value of this kind holds.
    pub fn keys(&self) -> &[Key] {
        match self.item() {
            Self::Table(keys) | Self::TextOr(keys) => keys,
            _ => &[],
        }
    }
}
