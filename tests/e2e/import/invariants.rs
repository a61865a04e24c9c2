//! What holds for an import of any bytes. The fuzz targets use this file too.

use std::path::{Path, PathBuf};

use ringlb::import::{Machine, convert};

/// A zero byte parts the config from the one other file, which every other path leads to.
struct TwoFiles<'a>(&'a [u8]);

impl Machine for TwoFiles<'_> {
    fn read(&self, path: &Path) -> Result<Vec<u8>, String> {
        let file = self
            .0
            .split(|&byte| byte == 0)
            .nth(usize::from(path != "source"));
        file.map(Vec::from).ok_or("it does not exist".into())
    }

    fn find(&self, _: &Path) -> Option<Vec<PathBuf>> {
        Some(vec!["other".into()])
    }

    fn variable(&self, _: &str) -> Option<String> {
        None
    }
}

/// Returns how many listeners were converted.
pub fn assert_sound(bytes: &[u8]) -> usize {
    let imported = match convert(&["source".into()], &TwoFiles(bytes)) {
        Ok(imported) => imported,
        Err(error) => {
            assert!(!error.contains(char::is_control), "{error:?}");
            return 0;
        }
    };
    let text = &imported.toml;
    assert!(
        !text.contains(|c: char| c.is_control() && c != '\n'),
        "{text:?}"
    );
    for message in imported.notes.iter().chain(&imported.reasons) {
        assert!(!message.contains(char::is_control), "{message:?}");
    }
    assert_eq!(imported.left_out == 0, imported.reasons.is_empty());
    let table: toml::Table = text.parse().expect(text);
    let listeners = table.get("listener").and_then(toml::Value::as_array);
    assert_eq!(listeners.map_or(0, Vec::len), imported.converted, "{text}");
    if imported.converted > 0 && !table.contains_key("expand_env") {
        let config = ringlb::config::parse(text.as_bytes(), Path::new("lb.toml"));
        config.unwrap_or_else(|diagnostic| panic!("{diagnostic}\n{text}"));
    }
    imported.converted
}
