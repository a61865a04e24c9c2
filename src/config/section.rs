//! Declaring a table of the file, with each of its keys in one place.

use super::diagnostic::{Fault, Result};
use super::key::{Key, Kind};
use super::setting::{Entries, Setting, Shown};
use super::table::Table;
use super::value::Value;

/// Declares a struct with a field for each key of a table, and implements [`Section`] for it.
///
/// ```text
/// section! {
///     #[derive(Clone, Debug, PartialEq)]
///     pub struct Example {
///         /// The key's description, for the schema and for messages.
///         attempts: NonZeroU32 = "3", kind(Kind::Whole(1, 1000));
///         /// A key without a default is an `Option` or a `Vec`.
///         password: Option<String>, secret();
///     }
///     validate = Example::validate;
/// }
/// ```
///
/// A field's type is a [`Setting`]. Its default is text, read as if the file held it. The options
/// after that are the methods of [`Field`]. `validate`, if given, runs if all keys can be read. It
/// takes `(&mut Self, &Table)`, and refuses or adjusts keys that depend on each other.
macro_rules! section {
    (
        $(#[$meta:meta])*
        $vis:vis struct $name:ident {$(
            $(#[doc = $doc:literal])*
            $field:ident: $type:ty $(= $default:literal)? $(, $option:ident($($argument:expr),*))*;
        )*}
        $(validate = $validate:expr;)?
    ) => {
        $(#[$meta])*
        $vis struct $name {
            $($(#[doc = $doc])* pub $field: $type,)*
        }

        const _: () = {
            use $crate::config::section::{Field, Section};
            use $crate::config::{diagnostic::Result, key::Key, setting::Entries, table::Table};

            struct Fields {
                $($field: Field<$type>,)*
            }

            static FIELDS: std::sync::LazyLock<Fields> = std::sync::LazyLock::new(|| Fields {$(
                $field: Field::<$type>::new(stringify!($field), concat!($($doc),*))
                    $(.default($default))?
                    $(.$option($($argument),*))*,
            )*});

            impl Section for $name {
                fn keys() -> Vec<Key> {
                    let mut keys = Vec::new();
                    $(FIELDS.$field.add_key(&mut keys);)*
                    keys.sort_by_key(|key| !key.first);
                    keys
                }

                fn from_table(table: &Table) -> Result<Self> {
                    $(let $field = table.context.mistakes.note(FIELDS.$field.read_from(table));)*
                    let section = Self {
                        $($field: $field.ok_or_else($crate::config::diagnostic::Fault::reported)?,)*
                    };
                    $(
                        let mut section = section;
                        $validate(&mut section, table)?;
                    )?
                    Ok(section)
                }

                fn entries(&self) -> Entries {
                    let mut entries = Vec::new();
                    $(FIELDS.$field.add_entry(&self.$field, &mut entries);)*
                    entries
                }
            }
        };
    };
}
pub(super) use section;

/// A value that is made from several keys of one table.
pub(super) trait Section: Sized {
    fn keys() -> Vec<Key>;
    fn from_table(table: &Table) -> Result<Self>;
    fn entries(&self) -> Entries;
}

/// As the value of a key, a section is a table.
impl<T: Section> Setting for T {
    fn kind() -> Kind {
        Kind::Table(T::keys())
    }

    fn read(value: &Value) -> Result<Self> {
        T::from_table(&Table::of(value)?)
    }

    fn show(&self) -> Shown {
        Shown::Table(self.entries())
    }
}

/// A table whose keys are fields of the section around it. See [`Field::within`].
#[derive(Clone, Copy)]
pub(super) struct Subtable {
    pub name: &'static str,
    pub description: &'static str,
}

/// The declaration of one field of a section.
pub(super) struct Field<T> {
    key: Key,
    origin: Origin<T>,
    read: fn(&Value) -> Result<T>,
    computed_default: Option<FromTable<T>>,
    show: fn(&T) -> Shown,
}

type FromTable<T> = fn(&Table) -> Result<T>;

/// Where in the section's table a field's value comes from.
enum Origin<T> {
    Key,
    Within(Subtable),
    Flattened(FromTable<T>),
    NotAKey(fn() -> T),
}

/// The options of a field in [`section!`].
impl<T: Setting> Field<T> {
    /// The key's name, where it is not the field's.
    pub fn rename(mut self, name: &'static str) -> Self {
        self.key.name = name;
        self
    }

    /// The form or range of the value, where it is not the usual one for its type.
    pub fn kind(mut self, kind: Kind) -> Self {
        self.key.kind = kind;
        self
    }

    /// Marks the key as required in the schema.
    pub fn required(mut self) -> Self {
        self.key.required = true;
        self
    }

    /// Refuses the key unless the key `other` of the same table is one of `words`.
    pub fn only_with(mut self, other: &'static str, words: &[&'static str]) -> Self {
        self.key.only_with = Some((other, words.to_vec()));
        self
    }

    /// Lists the key before the others in messages.
    pub fn first(mut self) -> Self {
        self.key.first = true;
        self
    }

    /// A reader in place of the type's. It is also called if the key is left out.
    pub fn read(self, read: fn(&Value) -> Result<T>) -> Self {
        Self { read, ..self }
    }

    /// A default that depends on other keys of the table.
    pub fn default_from(mut self, default: FromTable<T>) -> Self {
        self.computed_default = Some(default);
        self
    }

    /// How a "what changed" line shows the value, in place of the type's way.
    pub fn show(self, show: fn(&T) -> Shown) -> Self {
        Self { show, ..self }
    }

    /// No diagnostic shows the value, and a "what changed" line says only that it changed.
    pub fn secret(mut self) -> Self {
        self.key.secret = true;
        self
    }

    /// Gives the field no "what changed" line, because [`super::changes`] compares it item by item.
    pub fn compared_apart(self) -> Self {
        self.show(|_| Shown::Unset)
    }

    /// The key is written in a table within the section's. Declare that table's keys in a row.
    pub fn within(mut self, table: Subtable) -> Self {
        self.origin = Origin::Within(table);
        self
    }

    /// The field is a section whose keys are written directly in this section's table.
    pub fn flatten(mut self) -> Self
    where
        T: Section,
    {
        self.origin = Origin::Flattened(T::from_table);
        self
    }

    /// The field has no key. Whoever reads the section fills it in.
    pub fn not_a_key(mut self) -> Self
    where
        T: Default,
    {
        self.origin = Origin::NotAKey(T::default);
        self
    }
}

/// What [`section!`] itself calls.
impl<T: Setting> Field<T> {
    pub fn new(name: &'static str, description: &str) -> Self {
        Self {
            key: Key::new(name, T::kind(), description),
            origin: Origin::Key,
            read: T::read,
            computed_default: None,
            show: T::show,
        }
    }

    pub fn default(mut self, text: &'static str) -> Self {
        self.key.default = Some(text);
        self
    }

    pub fn add_key(&self, keys: &mut Vec<Key>) {
        match self.origin {
            Origin::Key => keys.push(self.key.clone()),
            Origin::Within(Subtable { name, description }) => match keys.last_mut() {
                Some(Key {
                    name: last,
                    kind: Kind::Table(inner),
                    ..
                }) if *last == name => inner.push(self.key.clone()),
                _ => keys.push(Key::new(
                    name,
                    Kind::Table(vec![self.key.clone()]),
                    description,
                )),
            },
            Origin::Flattened(_) => keys.extend_from_slice(self.key.kind.keys()),
            Origin::NotAKey(_) => {}
        }
    }

    pub fn read_from(&self, table: &Table) -> Result<T> {
        let value = match self.origin {
            Origin::Key => table.get(self.key.name),
            Origin::Within(inner) => table.table(inner.name)?.get(self.key.name),
            Origin::Flattened(from_table) => return from_table(table),
            Origin::NotAKey(default) => return Ok(default()),
        };
        let read = |value: &Value| match self.computed_default {
            Some(default) if !value.is_written() => default(table),
            _ => (self.read)(value),
        };
        let outcome = read(&value).map_err(|fault| value.advise_unit(self.read).unwrap_or(fault));
        match outcome {
            // No other key depends on a number, so its default lets the rest be checked.
            Err(fault) if value.is_written() && self.key.kind.is_quantity() => {
                table.refuse(fault);
                read(&value.left_out()).map_err(|_| Fault::reported())
            }
            outcome => outcome,
        }
    }

    pub fn add_entry(&self, value: &T, entries: &mut Entries) {
        let shown = match (self.show)(value) {
            shown if self.key.secret && shown != Shown::Unset => Shown::Secret(Box::new(shown)),
            shown => shown,
        };
        match (&self.origin, shown) {
            (Origin::NotAKey(_), _) => {}
            (Origin::Flattened(_), Shown::Table(inner)) => entries.extend(inner),
            (Origin::Within(table), shown) => match entries.last_mut() {
                Some((last, Shown::Table(inner))) if *last == table.name => {
                    inner.push((self.key.name, shown));
                }
                _ => entries.push((table.name, Shown::Table(vec![(self.key.name, shown)]))),
            },
            (_, shown) => entries.push((self.key.name, shown)),
        }
    }
}
