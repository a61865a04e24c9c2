//! How a refusal reads.

use super::{check, encodings, file, utf16};

const MISSPELT: &str = r#"[[listener]]
address = "127.0.0.1:7000"
pool = "web"

[pool.web]
upstreams = [
  { address = "192.0.2.2:443", wieght = 2 },
]
"#;

#[test]
fn it_has_the_place_the_text_and_a_suggestion() {
    let output = check(MISSPELT);
    assert_eq!(output.stdout, "");
    let expected = r#"error: unknown key `wieght`, did you mean `weight`?
 --> lb.toml:7:32
  |
7 |   { address = "192.0.2.2:443", wieght = 2 },
  |                                ^^^^^^
"#;
    assert_eq!(output.failure(1), expected);
}

#[test]
fn the_place_does_not_depend_on_the_encoding() {
    for (form, bytes) in encodings(MISSPELT) {
        let place = match form {
            "tabs" => "lb.toml:7:33",
            "Latin-1 comment" => "lb.toml:8:32",
            _ => "lb.toml:7:32",
        };
        let error = check(bytes).failure(1);
        assert!(error.contains(place), "{form}: {error}");
    }
}

#[test]
fn control_characters_never_reach_the_terminal() {
    for settings in [
        "\"\\u001b[2J\\u202e\" = 1",
        "balance = '\x1b[2J\u{9b}'",
        "# \x07\x1b]0;title\x07",
    ] {
        let error = check(file("", "", settings)).failure(1);
        let unsafe_character = |c: char| c != '\n' && c.is_control() || c == '\u{202e}';
        assert!(!error.contains(unsafe_character), "{error:?}");
        assert!(error.contains("\\u{1b}"), "{error:?}");
    }
}

#[test]
fn a_huge_line_is_cut_short_and_keeps_its_column() {
    let (padding, word) = (" ".repeat(100_000), "é".repeat(100_000));
    let error = check(file(
        &format!("keepalive = {padding}'{word}' # {word}"),
        "",
        "",
    ))
    .failure(1);
    assert!(error.contains("lb.toml:1:100013"), "{error:.1000}");
    assert!(error.len() < 1000, "{error:.1000}");
}

#[test]
fn a_file_that_cannot_be_understood_says_why() {
    let latin1 = MISSPELT.replace("wieght = 2", "name = \"caf?\"");
    let latin1: Vec<u8> = latin1
        .bytes()
        .map(|byte| if byte == b'?' { 0xe9 } else { byte })
        .collect();
    let cut = utf16(&format!("\u{feff}{MISSPELT}"), u16::to_le_bytes)[..99].to_vec();
    for (content, reason) in [
        (Vec::new(), "the file is empty"),
        (b"\n# to do\n".to_vec(), "the file is empty"),
        (
            b"[pool.web]\nupstreams = 'a:1'".to_vec(),
            "there is no listener",
        ),
        (latin1, "not valid UTF-8"),
        (cut, "half a character"),
        (MISSPELT.replace("pool =", "pool\u{a0}=").into(), "U+00A0"),
    ] {
        let error = check(content).failure(1);
        assert!(
            error.contains(reason) && error.contains("--> lb.toml"),
            "{error}"
        );
    }
}
