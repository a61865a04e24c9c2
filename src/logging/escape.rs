//! Escapes text from a client or a file for the two log formats.

use std::borrow::Cow;

use crate::wire::text::{is_unprintable, printable};

/// The value of a `key=value` pair, in quotes unless it is one plain word.
pub(super) fn quoted_if_needed(text: &str) -> Cow<'_, str> {
    let splits = |c: char| c.is_whitespace() || matches!(c, '"' | '\\' | '=') || is_unprintable(c);
    if !text.is_empty() && !text.contains(splits) {
        return text.into();
    }
    let inner = text.replace('\\', r"\\").replace('"', "\\\"");
    format!("\"{}\"", printable(&inner)).into()
}

/// JSON itself escapes only the controls below a space. The rest can only be inside strings.
pub fn printable_json(json: String) -> String {
    if !json.contains(is_unprintable) {
        return json;
    }
    let escape = |c: char| match is_unprintable(c) {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.to_string(),
    };
    json.chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_words_go_unquoted() {
        for (text, shown) in [
            ("lb.toml:7:34", "lb.toml:7:34"),
            ("bücher", "bücher"),
            ("", r#""""#),
            ("a b", r#""a b""#),
            ("a=b", r#""a=b""#),
            ("\"\\", r#""\"\\""#),
            ("a\nERROR", r#""a\nERROR""#),
            ("\x1b[2J\u{9b}\u{202e}", r#""\u{1b}[2J\u{9b}\u{202e}""#),
        ] {
            assert_eq!(quoted_if_needed(text), shown);
        }
    }

    #[test]
    fn escaped_json_means_the_same() {
        let text = "a\n\x7f\u{85}\u{2028}\u{202e}é";
        let json = printable_json(serde_json::to_string(text).unwrap());
        assert!(!json.contains(is_unprintable), "{json:?}");
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
    }
}
