//! From the text of `lb.toml` to a validated model.
//!
//! The parser walks the TOML document itself, so that every refusal can point at its cause.
//! `keys` lists what may be written; `value` reads one setting; the section modules build the
//! model and refuse settings that contradict each other.

mod address;
mod changes;
mod diagnostic;
mod document;
mod encoding;
mod health;
mod keys;
mod listener;
mod model;
mod pool;
mod schema;
mod sockets;
mod suggest;
mod table;
mod upstream;
mod value;

use std::path::Path;

pub use changes::changes;
pub use diagnostic::Diagnostic;
pub use model::*;
pub use schema::schema;
pub use suggest::suggest;

pub const MAX_FILE_BYTES: usize = 8 << 20;
/// In one pool.
pub const MAX_UPSTREAMS: usize = 10_000;
/// In all pools together.
pub const MAX_POINTS: u64 = 16_000_000;
/// In all listeners together, counting each pair of a name and a protocol.
const MAX_ROUTES: usize = 1_000_000;

/// Reads a config without touching the disk. `path` names the file in diagnostics, and relative
/// paths in the file start from its folder.
pub fn parse(bytes: &[u8], path: &Path) -> Result<Config, Diagnostic> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Diagnostic::too_large(path));
    }
    let text = encoding::decode(bytes).map_err(|why| Diagnostic::about_file(path, why.into()))?;
    let folder = path.parent().unwrap_or(Path::new(""));
    document::read(&text, folder).map_err(|fault| Diagnostic::new(path, &text, fault))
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
    let fault = diagnostic::Fault::new(document::locate(&text, keys), reason);
    Diagnostic::new(path, &text, fault)
}
