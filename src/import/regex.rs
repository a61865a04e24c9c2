//! Regular expressions that are only a short way to write a list.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use super::findings::{Result, quoted};

const MAX_CHOICES: usize = 1000;
const MAX_LENGTH: usize = 300;
/// A class with more bytes than this stands for "anything".
const NARROW_CLASS: usize = 16;

/// One text that the expression matches.
#[derive(Debug, PartialEq)]
pub struct Choice {
    pub text: String,
    /// Whether anything may come before it.
    pub open_start: bool,
    pub open_end: bool,
}

impl Choice {
    pub fn matches(&self, text: &str) -> bool {
        match (self.open_start, self.open_end) {
            (true, true) => text.contains(&self.text),
            (true, false) => text.ends_with(&self.text),
            (false, true) => text.starts_with(&self.text),
            (false, false) => text == self.text,
        }
    }
}

pub struct Expanded {
    pub choices: Vec<Choice>,
    /// Whether it matches more than `choices`, or less.
    pub is_rough: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Piece {
    Byte(u8),
    Start,
    End,
    /// `.*`, or the like.
    Anything,
}

/// A wide class, such as an unescaped dot, is taken to mean those of `alphabet` that are in it.
pub fn expand(regex: &str, alphabet: &[u8]) -> Result<Expanded> {
    let mut parser = ParserBuilder::new();
    let parser = parser.unicode(false).utf8(false).nest_limit(20);
    let mut expander = Expander {
        alphabet,
        is_rough: false,
    };
    let choices = (regex.len() <= 4 * MAX_LENGTH)
        .then(|| parser.build().parse(regex).ok())
        .flatten()
        .and_then(|hir| expander.pieces(&hir))
        .and_then(|all| all.iter().map(|pieces| choice(pieces)).collect());
    let is_rough = expander.is_rough;
    choices
        .map(|choices| Expanded { choices, is_rough })
        .ok_or_else(|| not_a_list(regex))
}

pub fn not_a_list(regex: &str) -> String {
    format!(
        "the regular expression {} cannot be written as a list",
        quoted(regex)
    )
}

fn choice(pieces: &[Piece]) -> Option<Choice> {
    let (open_start, pieces) = match pieces {
        [Piece::Start, Piece::Anything, rest @ ..] | [Piece::Anything, rest @ ..] => (true, rest),
        [Piece::Start, rest @ ..] => (false, rest),
        rest => (true, rest),
    };
    let (open_end, pieces) = match pieces {
        [rest @ .., Piece::Anything, Piece::End] | [rest @ .., Piece::Anything] => (true, rest),
        [rest @ .., Piece::End] => (false, rest),
        rest => (true, rest),
    };
    let bytes = pieces.iter().map(|piece| match piece {
        Piece::Byte(byte) => Some(*byte),
        _ => None,
    });
    Some(Choice {
        text: String::from_utf8(bytes.collect::<Option<_>>()?).ok()?,
        open_start,
        open_end,
    })
}

struct Expander<'a> {
    alphabet: &'a [u8],
    is_rough: bool,
}

impl Expander<'_> {
    fn pieces(&mut self, hir: &Hir) -> Option<Vec<Vec<Piece>>> {
        let all = match hir.kind() {
            HirKind::Empty => vec![Vec::new()],
            HirKind::Literal(bytes) => vec![bytes.0.iter().copied().map(Piece::Byte).collect()],
            HirKind::Look(Look::Start) => vec![vec![Piece::Start]],
            HirKind::Look(Look::End) => vec![vec![Piece::End]],
            HirKind::Look(_) => return None,
            HirKind::Capture(group) => self.pieces(&group.sub)?,
            HirKind::Class(class) => {
                let mut bytes = members(class)?;
                if bytes.len() > NARROW_CLASS {
                    self.is_rough = true;
                    bytes.retain(|byte| self.alphabet.contains(byte));
                }
                let all = bytes.into_iter().map(|byte| vec![Piece::Byte(byte)]);
                Some(all.collect::<Vec<_>>()).filter(|all| !all.is_empty())?
            }
            HirKind::Repetition(repeat) => {
                let Some(max) = repeat.max else {
                    // Only a run of any byte: `[^.]+` would be one label, and a wildcard is more.
                    let HirKind::Class(class) = repeat.sub.kind() else {
                        return None;
                    };
                    let is_any = members(class)?.len() >= 255 && repeat.min <= 1;
                    self.is_rough |= repeat.min == 1 && self.alphabet != b".";
                    return is_any.then(|| vec![vec![Piece::Anything]]);
                };
                let (once, mut so_far) = (self.pieces(&repeat.sub)?, vec![Vec::new()]);
                let mut all = Vec::new();
                for count in 0..=Some(max).filter(|max| *max <= 4)? {
                    if count > 0 {
                        so_far = product(&so_far, &once)?;
                    }
                    if count >= repeat.min {
                        all.extend_from_slice(&so_far);
                    }
                }
                all
            }
            HirKind::Concat(parts) => parts.iter().try_fold(vec![Vec::new()], |all, part| {
                product(&all, &self.pieces(part)?)
            })?,
            HirKind::Alternation(parts) => parts.iter().try_fold(Vec::new(), |mut all, part| {
                all.extend(self.pieces(part)?);
                (all.len() <= MAX_CHOICES).then_some(all)
            })?,
        };
        (all.len() <= MAX_CHOICES).then_some(all)
    }
}

fn members(class: &Class) -> Option<Vec<u8>> {
    let class = match class {
        Class::Bytes(class) => class.clone(),
        Class::Unicode(class) => class.to_byte_class()?,
    };
    let ranges = class.iter();
    Some(
        ranges
            .flat_map(|range| range.start()..=range.end())
            .collect(),
    )
}

fn product(heads: &[Vec<Piece>], tails: &[Vec<Piece>]) -> Option<Vec<Vec<Piece>>> {
    let longest = |all: &[Vec<Piece>]| all.iter().map(Vec::len).max().unwrap_or(0);
    if heads.len() * tails.len() > MAX_CHOICES || longest(heads) + longest(tails) > MAX_LENGTH {
        return None;
    }
    let joined = |head: &Vec<Piece>| {
        let all = tails.iter().map(|tail| [&head[..], tail].concat());
        all.collect::<Vec<_>>()
    };
    Some(heads.iter().flat_map(joined).collect())
}
