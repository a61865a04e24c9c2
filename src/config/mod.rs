//! From the text of `lb.toml` to a validated model, with every default filled in.
//!
//! Each section of the file has a module that declares its keys with `section!`, and refuses
//! settings that contradict each other. A key's parsing, default, schema entry and "what changed"
//! line all follow from that declaration. The parser walks the TOML document itself, so that every
//! refusal can point at its cause. It goes on after a mistake, and reports them all.

// Declaring, reading and describing keys.
mod diagnostic;
mod key;
mod limits;
mod mistakes;
mod peers;
mod section;
mod setting;
mod suggest;
mod table;
mod value;

// Addresses.
mod address;
mod endpoint;
mod listen;
mod sockets;

// The sections of the file.
mod admin;
mod dns;
mod health;
mod listener;
mod log;
mod policy;
mod pool;
mod route;
mod top;
mod upstream;

// The file as a whole.
mod changes;
mod document;
mod encoding;
mod env;
mod homes;
mod schema;
mod secrets;
mod split_address;
mod syntax;
mod unknown;

use std::path::{Path, PathBuf};

use document::Reader;
use env::Needed;
use section::Section;

pub use admin::*;
pub use changes::changes;
pub use diagnostic::Diagnostic;
pub use dns::*;
pub(crate) use encoding::characters;
pub use endpoint::*;
pub use health::*;
pub use limits::*;
pub use listen::*;
pub use listener::*;
pub use log::*;
pub use peers::{foreign_keys, foreign_values};
pub use policy::*;
pub use pool::*;
pub use route::*;
pub use schema::schema;
pub use suggest::suggest;
pub use top::*;
pub use upstream::*;
pub use value::Timeout;

/// Reads a config without touching the disk. `path` names the file in diagnostics, and relative
/// paths in the file start from its folder.
pub fn parse(bytes: &[u8], path: &Path) -> Result<Config, Diagnostic> {
    read(bytes, path, Needed::All)
}

/// As [`parse`], for a command that only places keys. With `expand_env`, a variable that bears on
/// no key's place may be unset, and its setting is then not to be relied on.
pub fn parse_for_placement(bytes: &[u8], path: &Path) -> Result<Config, Diagnostic> {
    read(bytes, path, Needed::Placement)
}

/// The file's `admin.socket`, even if the file has mistakes or variables that are not set.
pub fn control_socket(bytes: &[u8], path: &Path) -> Option<PathBuf> {
    Reader::new(path.parent()?).control_socket(&encoding::decode(bytes).ok()?)
}

fn read(bytes: &[u8], path: &Path, needed: Needed) -> Result<Config, Diagnostic> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Diagnostic::too_large(path));
    }
    let text = encoding::decode(bytes).map_err(|why| Diagnostic::about_file(path, why.into()))?;
    let folder = path.parent().unwrap_or(Path::new(""));
    let config = Reader::new(folder).config(&text, needed);
    config.map_err(|faults| Diagnostic::new(path, &text, &Config::keys(), faults))
}

/// Refuses a setting in a file that [`parse`] accepted. `keys` lead to it from the top, with a
/// number for a place in a list.
pub fn refuse<'a>(
    bytes: &[u8],
    path: &Path,
    keys: impl Iterator<Item = &'a str>,
    reason: String,
) -> Diagnostic {
    let text = encoding::decode(bytes).unwrap_or_default();
    let mut fault = diagnostic::Fault::new(document::locate(&text, keys), reason);
    env::conceal_unquoted(&mut fault, &Reader::new(Path::new("")).expanded(&text));
    Diagnostic::new(path, &text, &Config::keys(), vec![fault])
}
