//! Finds the secrets on a line of the file, so that a diagnostic can quote the rest.
//!
//! The file may not be valid, so this reads tokens and not the parsed document. In doubt it hides:
//! the value of a key that ringlb does not know may be a password under a mistyped name.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

use toml::de::DeTable;
use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::key::Key;
use super::peers;
use super::suggest::{folded, suggest};

const MASK: &str = "***";
/// Parts of the names that other programs give to secrets.
const TELLTALES: [&str; 5] = ["auth", "pass", "pwd", "secret", "token"];

/// The places in a file that one line's excerpt must not show, in order.
pub(super) struct Hidden(Vec<Range<usize>>);

impl Hidden {
    /// `keys` are those of the file's top level.
    pub fn on_line(text: &str, line: Range<usize>, keys: &[Key]) -> Self {
        let spans = Scanner::new(keys).scan(text, &line);
        let by_words = Scanner::new(keys).after_secret_word(&text[line.clone()]);
        let starts = [
            by_words.map(|at| line.start + at),
            spans.first().map(|span| span.start),
        ];
        match starts.into_iter().flatten().min() {
            // After a stray quote or bracket, there is no telling where a secret starts or ends.
            Some(start) if DeTable::parse(text).is_err() => {
                Self(Vec::from_iter(Some(start..line.end)))
            }
            _ => Self(spans),
        }
    }

    /// That `part` of `text`, with a mask for each secret in it.
    pub fn mask(&self, text: &str, part: Range<usize>) -> String {
        let (mut shown, mut from) = (String::new(), part.start);
        for span in &self.0 {
            if span.start.max(from) < span.end.min(part.end) {
                shown += &text[from..span.start.max(from)];
                shown += MASK;
                from = span.end.min(part.end);
            }
        }
        shown + &text[from..part.end]
    }
}

/// Whether a key, as it is written, may hold a secret. `keys` are those of the file's top level.
pub(super) fn may_be_secret(key: &str, keys: &[Key]) -> bool {
    let scanner = Scanner::new(keys);
    key.split('.')
        .any(|word| scanner.guess_from(word) == Guess::Secret)
}

#[derive(Clone, Copy, PartialEq)]
enum Guess {
    Public,
    Unknown,
    Secret,
}

struct Scanner {
    /// The name of every key, and whether it is secret.
    keys: BTreeMap<&'static str, bool>,
    /// Comparing an unknown word with every key is slow, and a broken file may hold millions.
    comparisons_left: Cell<u32>,
    /// The brackets and braces that are open in this statement's value.
    open: Vec<TokenKind>,
    in_key: bool,
    in_header: bool,
    after_pool: bool,
    /// What the parts of the current key suggest.
    guess: Guess,
    /// The last header was that of a secret table, such as `[pool.web.health.headers]`.
    in_secret_table: bool,
    /// Within a secret value, how many brackets were open at its start.
    secret_depth: Option<usize>,
}

impl Scanner {
    fn new(top: &[Key]) -> Self {
        fn collect(keys: &[Key], all: &mut BTreeMap<&'static str, bool>) {
            for key in keys {
                *all.entry(key.name).or_default() |= key.secret;
                collect(key.kind.keys(), all);
            }
        }
        let mut keys = BTreeMap::new();
        collect(top, &mut keys);
        Self {
            keys,
            comparisons_left: Cell::new(1000),
            open: Vec::new(),
            in_key: true,
            in_header: false,
            after_pool: false,
            guess: Guess::Public,
            in_secret_table: false,
            secret_depth: None,
        }
    }

    fn scan(mut self, text: &str, line: &Range<usize>) -> Vec<Range<usize>> {
        let mut spans: Vec<Range<usize>> = Vec::new();
        let mut after_secret = false;
        let tokens = Source::new(text).lex();
        for token in tokens.take_while(|token| token.span().start() < line.end) {
            let span = token.span().start()..token.span().end();
            let is_shown = match token.kind() {
                TokenKind::Whitespace => continue,
                TokenKind::Comment => spans.is_empty() && self.secret_depth.is_none(),
                kind => self.advance(kind, &text[span.clone()]),
            };
            let hidden = span.start.max(line.start)..span.end.min(line.end);
            let is_hidden = !is_shown && !hidden.is_empty();
            match spans.last_mut() {
                _ if !is_hidden => {}
                Some(last) if after_secret => last.end = hidden.end,
                _ => spans.push(hidden),
            }
            after_secret = is_hidden;
        }
        spans
    }

    /// Takes one token, and says whether it may be shown.
    fn advance(&mut self, kind: TokenKind, token: &str) -> bool {
        use TokenKind::*;
        let at_top = self.open.is_empty();
        let ends_value = match kind {
            Newline => at_top,
            Comma | RightCurlyBracket => !at_top && self.secret_depth == Some(self.open.len()),
            _ => false,
        };
        if ends_value {
            self.secret_depth = None;
        }
        let is_secret = self.secret_depth.is_some();
        match kind {
            Newline if at_top => {
                self.in_header = false;
                self.start_key();
            }
            LeftSquareBracket if at_top && self.in_key => {
                (self.in_header, self.in_secret_table) = (true, false);
            }
            RightSquareBracket if self.in_header => {
                self.in_secret_table = self.guess == Guess::Secret
            }
            LeftSquareBracket | LeftCurlyBracket | Comma => {
                self.open.extend((kind != Comma).then_some(kind));
                self.in_key = false;
                if self.open.last() == Some(&LeftCurlyBracket) {
                    self.start_key();
                }
            }
            RightSquareBracket | RightCurlyBracket => {
                self.open.pop();
                self.in_key = false;
            }
            Equals => {
                let follows_key = std::mem::take(&mut self.in_key);
                if !follows_key || self.guess != Guess::Public || self.in_secret_table {
                    self.secret_depth.get_or_insert(self.open.len());
                }
            }
            Atom | BasicString | LiteralString | MlBasicString | MlLiteralString
                if self.in_key && !is_secret =>
            {
                return self.key_part(token);
            }
            _ => {}
        }
        !is_secret
    }

    fn start_key(&mut self) {
        (self.in_key, self.after_pool, self.guess) = (true, false, Guess::Public);
    }

    /// Takes one of the dotted parts of a key, and says whether it may be shown.
    fn key_part(&mut self, token: &str) -> bool {
        let name = token.trim_matches(['"', '\'']);
        // What follows `pool.` is a pool's name, such as `auth`.
        let is_pool_name = std::mem::replace(&mut self.after_pool, name == "pool");
        if !is_pool_name && self.guess != Guess::Secret {
            self.guess = self.guess_from(name);
        }
        // Text in quotes may be a value that has lost its key.
        name == token
            || (self.guess == Guess::Public && !self.in_secret_table && !name.contains('='))
    }

    /// Where the value starts of the first word on `line` that reads as a secret key, whatever the quotes.
    fn after_secret_word(&self, line: &str) -> Option<usize> {
        let mut words = line.split(|c| !is_name(c)).filter(|word| !word.is_empty());
        words.find_map(|word| {
            let (before, rest) = line.split_at(word.as_ptr().addr() - line.as_ptr().addr());
            let (before, rest) = (before.trim_end(), rest[word.len()..].trim_start());
            let is_key =
                before.is_empty() || before.ends_with(['{', ',', '.']) || rest.starts_with('=');
            let is_secret =
                is_key && !before.ends_with("pool.") && self.guess_from(word) == Guess::Secret;
            is_secret.then(|| line.len() - rest.trim_start_matches(['=', ':', ' ']).len())
        })
    }

    fn guess_from(&self, word: &str) -> Guess {
        let secrecy = |name: &str| {
            self.keys
                .get(name)
                .map(|&secret| if secret { Guess::Secret } else { Guess::Public })
        };
        let by_likeness = || {
            self.comparisons_left
                .set(self.comparisons_left.get().checked_sub(1)?);
            if peers::is_key(word) {
                return Some(Guess::Public);
            }
            match TELLTALES.iter().any(|part| folded(word).contains(part)) {
                true => Some(Guess::Secret),
                false => secrecy(suggest(word, self.keys.keys().copied())?),
            }
        };
        secrecy(word).or_else(by_likeness).unwrap_or(Guess::Unknown)
    }
}

fn is_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == '-'
}
