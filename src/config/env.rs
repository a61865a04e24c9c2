//! `expand_env`: environment variables in the file's text values.

use std::env::VarError;
use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::diagnostic::{Fault, quoted};
use super::limits::MAX_FILE_BYTES;
use super::mistakes::Mistakes;

/// The keys of a pool that decide where its keys go.
const PLACEMENT: [&str; 5] = ["upstreams", "balance", "failback", "ring", "client_prefix"];

/// Which values need their variables to be set.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Needed {
    All,
    /// A shell seldom has the service's secrets, and no key's place depends on them.
    Placement,
}

/// A value that has text from the environment in it.
pub(super) struct Expanded {
    span: Range<usize>,
    written: String,
    text: String,
}

enum Failure {
    Unset(String),
    NotUnicode(String),
    Malformed,
    TooLong,
}

pub(super) fn expand(document: &mut DeTable, needed: Needed, mistakes: &Mistakes) -> Vec<Expanded> {
    let mut walk = Walk {
        needed,
        mistakes,
        path: Vec::new(),
        expanded: Vec::new(),
        bytes_left: MAX_FILE_BYTES,
    };
    walk.table(document);
    walk.expanded
}

struct Walk<'a> {
    needed: Needed,
    mistakes: &'a Mistakes,
    /// The keys that lead to the current value.
    path: Vec<String>,
    expanded: Vec<Expanded>,
    /// How much more text the variables may bring.
    bytes_left: usize,
}

impl Walk<'_> {
    fn table(&mut self, table: &mut DeTable) {
        let mut left_out = Vec::new();
        for (key, value) in table.iter_mut() {
            self.path.push(key.get_ref().to_string());
            if !self.value(value) {
                left_out.push(key.clone());
            }
            self.path.pop();
        }
        left_out.iter().for_each(|key| _ = table.remove(key));
    }

    /// Returns false if its key is to be left out.
    fn value(&mut self, value: &mut Spanned<DeValue>) -> bool {
        let span = value.span();
        match value.get_mut() {
            DeValue::Table(table) => self.table(table),
            DeValue::Array(items) => return items.iter_mut().all(|item| self.value(item)),
            DeValue::String(written) if written.contains('$') => match self.fill_in(written) {
                Ok(text) => {
                    let written = std::mem::replace(written, text.clone().into()).into();
                    self.expanded.push(Expanded {
                        span,
                        written,
                        text,
                    });
                }
                Err(Failure::Unset(_)) if !self.is_needed() => match self.stand_in(written) {
                    Some(text) => *written = text.into(),
                    None => return false,
                },
                Err(failure) => {
                    self.mistakes.add(failure.at(span.clone()));
                    self.mistakes.mute(span);
                }
            },
            _ => {}
        }
        true
    }

    fn fill_in(&mut self, mut rest: &str) -> Result<String, Failure> {
        let mut text = String::new();
        while let Some((before, after)) = rest.split_once('$') {
            text += before;
            let Some(reference) = after.strip_prefix('{') else {
                text.push('$');
                rest = after.strip_prefix('$').unwrap_or(after);
                continue;
            };
            let (reference, after) = reference.split_once('}').ok_or(Failure::Malformed)?;
            let value = look_up(reference)?;
            self.bytes_left = (self.bytes_left.checked_sub(value.len())).ok_or(Failure::TooLong)?;
            text += &value;
            rest = after;
        }
        Ok(text + rest)
    }

    fn is_needed(&self) -> bool {
        let path: Vec<_> = self.path.iter().map(String::as_str).collect();
        self.needed == Needed::All
            || match path[..] {
                ["pool", _, "health", key] => ["check", "role"].contains(&key),
                ["pool", _, "upstreams", "health_port" | "max_connections"] => false,
                ["pool", _, key, ..] => PLACEMENT.contains(&key),
                _ => path.last() == Some(&"pool"),
            }
    }

    /// A value that will do where other keys need this one to be there.
    fn stand_in(&self, written: &str) -> Option<String> {
        let path: Vec<_> = self.path.iter().map(String::as_str).collect();
        Some(match path[..] {
            // Nothing is bound. This network is for discarding, so no upstream is in it.
            ["listener", "address"] => "[100::]:0".into(),
            [.., "sni" | "alpn"] => format!("{:x}.invalid", crc32fast::hash(written.as_bytes())),
            [.., "from"] => format!("100::{:x}", crc32fast::hash(written.as_bytes()) >> 16),
            [.., "port" | "health_port"] => "1".into(),
            [.., "send_hex" | "expect_hex"] => "00".into(),
            [.., "user" | "password" | "send" | "expect" | "command"] => written.into(),
            _ => return None,
        })
    }
}

/// `reference` is `NAME` or `NAME:-default`. As in a shell, the default also replaces an empty value.
fn look_up(reference: &str) -> Result<String, Failure> {
    let (name, default) = match reference.split_once(":-") {
        Some((name, default)) => (name, Some(default)),
        None => (reference, None),
    };
    let is_name = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if !is_name || reference.contains("${") {
        return Err(Failure::Malformed);
    }
    match (std::env::var(name), default) {
        (Ok(value), Some(default)) if value.is_empty() => Ok(default.replace("$$", "$")),
        (Ok(value), _) => Ok(value),
        (Err(VarError::NotUnicode(_)), _) => Err(Failure::NotUnicode(name.into())),
        (Err(VarError::NotPresent), Some(default)) => Ok(default.replace("$$", "$")),
        (Err(VarError::NotPresent), None) => Err(Failure::Unset(name.into())),
    }
}

impl Failure {
    fn at(self, span: Range<usize>) -> Fault {
        let fault = |problem: &str| Fault::new(Some(span), problem);
        match self {
            Self::Unset(name) => fault(&format!(
                "the environment variable {} is not set",
                quoted(&name)
            ))
            .help("set it before ringlb starts, or give a default as in ${NAME:-default}"),
            Self::NotUnicode(name) => fault(&format!(
                "the environment variable {} is not UTF-8",
                quoted(&name)
            )),
            Self::Malformed => fault("this `${` starts no variable")
                .help("write ${NAME} or ${NAME:-default}, or $$ for a dollar sign"),
            Self::TooLong => fault(&format!(
                "the variables bring more than {} MiB of text",
                MAX_FILE_BYTES >> 20
            )),
        }
    }
}

/// Has `fault` quote the file in place of the environment, where any value may be a secret.
pub(super) fn conceal(fault: &mut Fault, expanded: &[Expanded]) {
    let Some(span) = fault.span.clone() else {
        return;
    };
    for value in expanded.iter().filter(|v| span.contains(&v.span.start)) {
        let (written, text) = (quoted(&value.written), value.text.to_lowercase());
        if text.contains('`') {
            fault.problem = format!("what {written} expands to is not valid here");
            continue;
        }
        let parts = fault.problem.split('`').enumerate().map(|(index, part)| {
            let bare = part.trim_end_matches("...");
            match index % 2 {
                0 => part.to_owned(),
                _ if text.contains(&bare.to_lowercase()) && !value.written.contains(bare) => {
                    written.clone()
                }
                _ => format!("`{part}`"),
            }
        });
        fault.problem = parts.collect();
    }
}

/// As [`conceal`], for a reason from outside the parser, which has a path or an address as it is.
pub(super) fn conceal_unquoted(fault: &mut Fault, expanded: &[Expanded]) {
    let span = fault.span.clone().unwrap_or_default();
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    for value in expanded.iter().filter(|v| span.contains(&v.span.start)) {
        let problem = fault.problem.clone();
        for (start, text) in problem.rmatch_indices(&value.text) {
            let end = start + text.len();
            let is_inside =
                problem[..start].ends_with(is_word) || problem[end..].starts_with(is_word);
            if !text.is_empty() && !is_inside {
                fault.problem.replace_range(start..end, &value.written);
            }
        }
    }
}
