//! Mistakes in the TOML itself.
//!
//! Where one line is plainly at fault and its meaning is clear, that line is mended, so that the
//! rest of the file can be checked too. A mended line keeps its length, and all spans stay true.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::diagnostic::{Fault, quoted};
use super::key::Key;
use super::mistakes::Mistakes;
use super::value::is_space;
use super::{peers, secrets};

/// Each takes another parse of the whole file.
const MOST_LINES_MENDED: usize = 20;
/// More than this was not typed by hand.
const LARGEST_FILE_MENDED: usize = 256 << 10;
const LONGEST_LINE_MENDED: usize = 1000;
const CURLY_QUOTES: [char; 5] = ['“', '”', '„', '‘', '’'];

/// A file that is valid TOML once some of its lines are mended.
pub(super) struct Mended {
    text: String,
    /// Values that lacked their quotes. `text` has an empty string at the start of each.
    unquoted: Vec<(Range<usize>, String)>,
}

impl Mended {
    /// Reports the mistakes of `original`. `None` if one of them leaves the rest unreadable.
    pub fn new(original: &str, keys: &[Key], mistakes: &Mistakes) -> Option<Self> {
        let mut mended = Self {
            text: original.into(),
            unquoted: Vec::new(),
        };
        let mut reported = Vec::new();
        for _ in 0..MOST_LINES_MENDED {
            let Err(error) = DeTable::parse(&mended.text) else {
                return Some(mended);
            };
            let line = line_at(original, error.span().map_or(0, |span| span.start));
            if !reported.contains(&line) {
                mistakes.add(syntax_fault(original, &error));
                reported.push(line.clone());
            }
            let is_small =
                original.len() <= LARGEST_FILE_MENDED && line.len() <= LONGEST_LINE_MENDED;
            let code = mended.text[line.clone()].trim();
            if !is_small
                || error.span().is_none()
                || code.is_empty()
                || !starts_statement(&mended.text, line.start)
            {
                return None;
            }
            let is_whole_setting = !code.starts_with('[') && DeTable::parse(code).is_ok();
            if is_whole_setting || ["//", ";", "```"].iter().any(|s| code.starts_with(s)) {
                // A duplicate key, or a comment of another kind.
                mended.overwrite(line, "");
            } else {
                mended.quote_value(line, keys, mistakes)?;
            }
        }
        None
    }

    pub fn document(&self) -> Option<DeTable<'_>> {
        let mut document = DeTable::parse(&self.text).ok()?.into_inner();
        document
            .iter_mut()
            .for_each(|(_, value)| self.restore(value));
        Some(document)
    }

    /// Mends `key = value` and `key value`.
    fn quote_value(&mut self, line: Range<usize>, keys: &[Key], mistakes: &Mistakes) -> Option<()> {
        let code = self.text[line.clone()].split('#').next()?.trim_end();
        let (key, rest) = first_word(code.trim_start());
        let value = match rest.trim_start().strip_prefix('=') {
            Some(value) => value.trim_start(),
            None if peers::opens_section(key) => return None,
            None if rest.starts_with([' ', '\t']) => rest.trim_start(),
            None => rest.strip_prefix(':')?.trim_start(),
        };
        let is_plain = !value.contains(['"', '\'', '[', '{']);
        if key.is_empty() || value.is_empty() || !is_plain || secrets::may_be_secret(key, keys) {
            return None;
        }
        let end = line.start + code.len();
        let (after_key, span) = (end - rest.len(), end - value.len()..end);
        let text = value
            .trim_end_matches(';')
            .trim_matches(CURLY_QUOTES)
            .to_owned();
        if text.contains(' ') {
            mistakes.mute(span.clone());
        }
        match span.len() {
            _ if span.start == after_key => return None,
            1 if text.parse::<u8>().is_err() => return None,
            1 => self.overwrite(after_key..span.start, "="),
            _ => {
                self.overwrite(after_key..span.start, "=");
                self.overwrite(span.clone(), "''");
            }
        }
        self.unquoted.push((span, text));
        Some(())
    }

    fn overwrite(&mut self, part: Range<usize>, start: &str) {
        let padded = start.to_owned() + &" ".repeat(part.len() - start.len());
        self.text.replace_range(part, &padded);
    }

    fn restore(&self, value: &mut Spanned<DeValue>) {
        let start = value.span().start;
        match value.get_mut() {
            DeValue::Table(table) => table.iter_mut().for_each(|(_, item)| self.restore(item)),
            DeValue::Array(items) => items.iter_mut().for_each(|item| self.restore(item)),
            _ => {
                if let Some((span, text)) = self.unquoted.iter().find(|(at, _)| at.start == start) {
                    *value = Spanned::new(span.clone(), DeValue::String(text.clone().into()));
                }
            }
        }
    }
}

fn line_at(text: &str, at: usize) -> Range<usize> {
    let at = text.floor_char_boundary(at);
    let start = text[..at].rfind('\n').map_or(0, |end| end + 1);
    start..text[at..].find('\n').map_or(text.len(), |end| at + end)
}

/// Whether no string, list or inline table is open at `at`.
fn starts_statement(text: &str, at: usize) -> bool {
    let mut open = 0;
    let tokens = Source::new(text).lex();
    for token in tokens.take_while(|token| token.span().start() < at) {
        match token.kind() {
            _ if token.span().end() > at => return false,
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => open += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => open -= 1,
            _ => {}
        }
    }
    open == 0
}

/// The key that opens `code`, and the rest.
fn first_word(code: &str) -> (&str, &str) {
    let is_key = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
    code.split_at(code.find(|c| !is_key(c)).unwrap_or(code.len()))
}

/// The first word of a line such as `bind *:80`.
fn without_equals(code: &str) -> Option<&str> {
    let (word, rest) = first_word(code);
    let is_setting = word.starts_with(char::is_alphabetic) && !rest.trim_start().starts_with('=');
    is_setting.then_some(word)
}

/// TOML's own complaint, with the likely cause where the line shows one.
fn syntax_fault(text: &str, error: &toml::de::Error) -> Fault {
    let span = error.span().unwrap_or(0..0);
    let rest = &text[text.floor_char_boundary(span.start)..];
    let marked = &rest[..rest.floor_char_boundary(span.len())];
    let line = line_at(text, span.start);
    let code = text[line.clone()]
        .split('#')
        .next()
        .unwrap_or_default()
        .trim_matches([' ', '\t']);
    let assigned = code.split_once('=').map(|(_, value)| value.trim());

    let problem = match error.message() {
        "duplicate key" => format!("duplicate key {}", quoted(marked)),
        message => format!(
            "invalid TOML: {}",
            message.chars().take(200).collect::<String>()
        ),
    };
    let fault = Fault::new(Some(span), problem);
    if code.contains(CURLY_QUOTES) {
        fault.help("this line has curly quotes: write straight ones (\")")
    } else if code.contains(char::REPLACEMENT_CHARACTER) {
        fault.help("this line is not valid UTF-8: save the file as UTF-8")
    } else if let Some(c) = code
        .chars()
        .find(|&c| !matches!(c, ' ' | '\t') && (is_space(c) || c.is_control()))
    {
        fault.help(format!(
            "this line holds the invisible character U+{:04X}: replace it with a plain space",
            u32::from(c)
        ))
    } else if code.starts_with("```") {
        fault.help("this is a Markdown code fence: remove it, and the one that closes it")
    } else if code.starts_with("<<<<<<<") {
        fault.help("this is the mark of a merge conflict: resolve it")
    } else if code.starts_with("//") || code.starts_with(';') {
        fault.help("a comment starts with `#`")
    } else if let Some(word) = without_equals(code)
        && starts_statement(text, line.start)
    {
        fault.help(match peers::opens_section(word) {
            true => {
                "this reads like HAProxy's or nginx's config, which `ringlb import FILE` converts"
            }
            false => "write a setting as key = \"value\"",
        })
    } else if code == "[listener]" {
        fault.help("start each listener with [[listener]], in double brackets")
    } else if assigned
        .is_some_and(|value| !value.is_empty() && !value.contains(['"', '\'', '[', '{']))
        && error.message() != "duplicate key"
    {
        fault.help("addresses, durations and other text go in quotes; true, false and numbers such as 1.5 do not")
    } else {
        fault
    }
}
