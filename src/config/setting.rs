//! The types that a key's value can have: how each is read, and how it is shown.

use std::fmt;
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use super::diagnostic::Result;
use super::key::Kind;
use super::value::Value;

/// The type of a key's value.
pub(super) trait Setting: Sized {
    fn kind() -> Kind;
    fn read(value: &Value) -> Result<Self>;
    fn show(&self) -> Shown;
}

/// A value as a "what changed" line compares and prints it.
#[derive(PartialEq)]
pub(super) enum Shown {
    Unset,
    Text(String),
    /// Compared, but never printed.
    Secret(Box<Shown>),
    List(Vec<Shown>),
    Table(Entries),
}

/// Keys and their values. A key that is not listed is unset.
pub(super) type Entries = Vec<(&'static str, Shown)>;

impl Shown {
    pub fn text(value: impl fmt::Display) -> Self {
        Self::Text(value.to_string())
    }

    /// In quotes and with escapes, for text in which spaces and line ends count.
    pub fn quoted_if_set(text: &Option<String>) -> Self {
        text.as_ref()
            .map_or(Self::Unset, |text| Self::Text(format!("{text:?}")))
    }
}

impl fmt::Display for Shown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unset => f.write_str("unset"),
            Self::Text(text) => f.write_str(text),
            Self::Secret(_) => f.write_str("(secret)"),
            Self::List(items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(f, "[{}]", items.join(", "))
            }
            Self::Table(entries) => {
                let set = entries.iter().filter(|(_, value)| *value != Self::Unset);
                let set: Vec<_> = set.map(|(key, value)| format!("{key} = {value}")).collect();
                write!(f, "{{ {} }}", set.join(", "))
            }
        }
    }
}

/// Implements [`Setting`] for types that are shown by their `Display`: `Type: kind, reader;`.
macro_rules! settings {
    ($($type:ty: $kind:expr, $read:expr;)*) => {$(
        impl $crate::config::setting::Setting for $type {
            fn kind() -> $crate::config::key::Kind {
                $kind
            }

            fn read(
                value: &$crate::config::value::Value,
            ) -> $crate::config::diagnostic::Result<Self> {
                let read: fn(&$crate::config::value::Value) -> _ = $read;
                read(value)
            }

            fn show(&self) -> $crate::config::setting::Shown {
                $crate::config::setting::Shown::text(self)
            }
        }
    )*};
}
pub(super) use settings;

settings! {
    bool: Kind::Flag, |value| value.flag();
    String: Kind::Text, |value| value.text();
    u8: Kind::Whole(0, u8::MAX.into()), |value| value.whole();
    u16: Kind::Whole(0, u16::MAX.into()), |value| value.whole();
    u32: Kind::Whole(0, u32::MAX), |value| value.whole();
    usize: Kind::Whole(0, u32::MAX), |value| value.whole();
    NonZeroU32: Kind::Whole(1, u32::MAX), |value| value.whole();
    NonZeroUsize: Kind::Whole(1, u32::MAX), |value| {
        Self::new(value.whole()?).ok_or_else(|| value.must_be("above zero"))
    };
}

impl Setting for Duration {
    fn kind() -> Kind {
        Kind::Duration
    }

    fn read(value: &Value) -> Result<Self> {
        value.duration()
    }

    fn show(&self) -> Shown {
        Shown::text(humantime::format_duration(*self))
    }
}

/// `None` is a key that is left out. For a duration it is `"off"`.
impl<T: Setting> Setting for Option<T> {
    fn kind() -> Kind {
        match T::kind() {
            Kind::Duration => Kind::Timeout,
            kind => kind,
        }
    }

    fn read(value: &Value) -> Result<Self> {
        match value.is_off() {
            true => Ok(None),
            false => value.optional(T::read),
        }
    }

    fn show(&self) -> Shown {
        match self {
            Some(value) => value.show(),
            None if matches!(T::kind(), Kind::Duration) => Shown::text("off"),
            None => Shown::Unset,
        }
    }
}

/// A list that is left out is empty.
impl<T: Setting> Setting for Vec<T> {
    fn kind() -> Kind {
        Kind::list(T::kind())
    }

    fn read(value: &Value) -> Result<Self> {
        value.list(T::read)
    }

    fn show(&self) -> Shown {
        match self.is_empty() {
            true => Shown::Unset,
            false => Shown::List(self.iter().map(T::show).collect()),
        }
    }
}

/// Declares an enum that is written as one of several words: `enum Name { Variant = "word", }`.
/// `impl Name { ... }` gives words to a type that is defined elsewhere.
macro_rules! words {
    ($(#[$meta:meta])* $vis:vis enum $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $vis enum $name {
            $($(#[$variant_meta])* $variant,)*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its word in the file.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }
        }

        words!(impl $name, $name::ALL, $name::name);
    };
    (impl $name:ident { $($variant:ident = $word:literal,)* }) => {
        words!(impl $name, &[$($name::$variant),*], |choice| match choice {
            $($name::$variant => $word,)*
        });
    };
    (impl $name:ident, $all:expr, $word_of:expr) => {
        const _: () = {
            use $crate::config::setting::{Setting, Shown};
            use $crate::config::{diagnostic::Result, key::Kind, value::Value};

            const ALL: &[$name] = $all;
            const WORD_OF: fn($name) -> &'static str = $word_of;

            impl Setting for $name {
                fn kind() -> Kind {
                    Kind::Words(ALL.iter().copied().map(WORD_OF).collect())
                }

                fn read(value: &Value) -> Result<Self> {
                    value.one_of(ALL, WORD_OF)
                }

                fn show(&self) -> Shown {
                    Shown::text(WORD_OF(*self))
                }
            }
        };
    };
}
pub(super) use words;
