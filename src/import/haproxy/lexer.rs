//! From text to lines of words, with HAProxy's quotes, escapes and variables.

use std::collections::HashMap;

use crate::import::findings::{Findings, Place, Result, quoted};
use crate::import::model::{Payload, Text};
use crate::import::source::{Loader, Source};

pub struct Line {
    pub place: Place,
    /// Never empty.
    pub words: Vec<Word>,
    /// Between `.if` and `.endif`.
    pub is_conditional: bool,
}

pub struct Word {
    /// With the values that its variables have during the import.
    pub value: String,
    /// Only if escapes made it something other than UTF-8.
    bytes: Option<Vec<u8>>,
    /// In the notation of `expand_env`, if it has variables.
    template: Option<String>,
    /// Each name, and whether it has a value or a default.
    variables: Vec<(String, bool)>,
}

impl Word {
    pub fn text(&self) -> Text {
        match &self.template {
            Some(template) => Text::Template(template.clone()),
            None => self.value.as_str().into(),
        }
    }

    pub fn payload(&self) -> Result<Payload> {
        match (&self.bytes, &self.template) {
            (None, _) => Ok(Payload::Text(self.text())),
            (Some(bytes), None) => Ok(Payload::Bytes(bytes.clone())),
            (Some(_), Some(_)) => {
                Err("ringlb cannot put a variable among bytes that are not text".into())
            }
        }
    }
}

impl Line {
    pub fn values(&self) -> Vec<&str> {
        self.words.iter().map(|word| word.value.as_str()).collect()
    }

    pub fn keyword(&self) -> &str {
        &self.words[0].value
    }

    /// Call it before using a line. The words at `carried` keep their variables for `expand_env`.
    /// Any other variable must have a value now.
    pub fn settle(&self, carried: impl Fn(usize) -> bool, findings: &mut Findings) -> Result {
        if self.is_conditional {
            return Err("this line is under `.if`, and ringlb has no conditions; keep the branch that applies".into());
        }
        for (index, word) in self.words.iter().enumerate() {
            for (name, has_value) in &word.variables {
                let name = quoted(name);
                let text = match (carried(index), has_value) {
                    (true, _) => format!("ringlb takes {name} from its own environment"),
                    (false, true) => {
                        format!("{name} is fixed at the value that it had during the import")
                    }
                    (false, false) => {
                        return Err(format!(
                            "the value of {name} is needed here; set it and import again"
                        ));
                    }
                };
                findings.note(&self.place, text);
            }
        }
        Ok(())
    }
}

/// What `setenv` and `presetenv` have defined so far.
struct Variables<'a> {
    loader: &'a Loader<'a>,
    fixed: HashMap<String, String>,
    preset: HashMap<String, String>,
}

pub fn lines(sources: &[Source], loader: &Loader) -> Result<Vec<Line>> {
    let mut variables = Variables {
        loader,
        fixed: HashMap::new(),
        preset: HashMap::new(),
    };
    let mut lines = Vec::new();
    for source in sources {
        let mut open_conditions = Vec::new();
        for (number, text) in (1..).zip(source.text.lines()) {
            let place = source.place(number);
            let words = split(text, &variables).map_err(|why| format!("{place}: {why}"))?;
            let line = Line {
                place,
                words,
                is_conditional: !open_conditions.is_empty(),
            };
            let refuse = |why: &str| Err(format!("{}: {why}", line.place));
            match line.values()[..] {
                []
                | [
                    ".elif" | ".else" | ".diag" | ".notice" | ".warning" | ".alert",
                    ..,
                ] => continue,
                [".if", ..] => {
                    open_conditions.push(line.place);
                    continue;
                }
                [".endif", ..] if open_conditions.pop().is_some() => continue,
                [keyword, ..] if !is_keyword(keyword) => {
                    let keyword = quoted(&keyword.escape_default().to_string());
                    return refuse(&format!(
                        "{keyword} is no HAProxy keyword; if this is a template, import the file that it produces"
                    ));
                }
                // What depends on a condition stays a variable.
                ["setenv" | "presetenv", ..] if line.is_conditional => {}
                ["setenv" | "presetenv", name, value] if line.words[2].template.is_none() => {
                    let defined = match line.keyword() {
                        "setenv" => &mut variables.fixed,
                        _ => &mut variables.preset,
                    };
                    defined.insert(name.into(), value.into());
                    continue;
                }
                _ => {}
            }
            lines.push(line);
        }
        if let Some(place) = open_conditions.pop() {
            return Err(format!("{place}: this `.if` has no `.endif`"));
        }
    }
    Ok(lines)
}

fn is_keyword(word: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_.".contains(c);
    word.starts_with(|c: char| c.is_ascii_alphanumeric()) && word.chars().all(is_allowed)
}

#[derive(Default)]
struct Builder {
    bytes: Vec<u8>,
    template: Vec<u8>,
    variables: Vec<(String, bool)>,
}

impl Builder {
    fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        for &byte in bytes {
            self.template.extend(if byte == b'$' {
                b"$$"
            } else {
                std::slice::from_ref(&byte)
            });
        }
    }

    fn finish(self) -> Word {
        let template = String::from_utf8_lossy(&self.template);
        Word {
            value: String::from_utf8_lossy(&self.bytes).into(),
            template: (!self.variables.is_empty()).then(|| template.into()),
            bytes: str::from_utf8(&self.bytes).is_err().then_some(self.bytes),
            variables: self.variables,
        }
    }
}

fn split(line: &str, variables: &Variables) -> Result<Vec<Word>> {
    let (mut words, mut word, mut quote) = (Vec::<Word>::new(), None::<Builder>, None);
    let mut rest = line.as_bytes();
    while let [byte, after @ ..] = rest {
        rest = after;
        // In an address, HAProxy expands variables without quotes too.
        let is_address = || {
            let keyword = words.first().map(|word| word.value.as_str());
            matches!(
                (keyword, words.len()),
                (Some("bind"), 1)
                    | (Some("server" | "nameserver" | "listen"), 2)
                    | (Some("server-template"), 3)
            )
        };
        match (*byte, quote) {
            (b'\r', _) | (b'#', None) => break,
            (b' ' | b'\t' | 0x0b | 0x0c, None) => words.extend(word.take().map(Builder::finish)),
            (b'"' | b'\'', None) => (quote, _) = (Some(*byte), word.get_or_insert_default()),
            (byte, Some(open)) if byte == open => quote = None,
            (b'\\', None | Some(b'"')) => {
                let byte = unescape(&mut rest, quote.is_some())?;
                word.get_or_insert_default().push(&[byte]);
            }
            (b'$', _) if quote == Some(b'"') || is_address() => {
                variable(&mut rest, word.get_or_insert_default(), variables)?;
            }
            (byte, _) => word.get_or_insert_default().push(&[byte]),
        }
    }
    if quote.is_some() {
        return Err("a quote is not closed".into());
    }
    words.extend(word.map(Builder::finish));
    variables.loader.budget.spend(words.len() * 20)?;
    Ok(words)
}

/// The byte that a backslash stands for. Before any other character, that is the backslash.
fn unescape(rest: &mut &[u8], is_quoted: bool) -> Result<u8> {
    let (byte, length) = match **rest {
        [byte @ (b' ' | b'#' | b'\\' | b'\'' | b'"'), ..] => (byte, 1),
        [b'$', ..] if is_quoted => (b'$', 1),
        [b'n', ..] => (b'\n', 1),
        [b'r', ..] => (b'\r', 1),
        [b't', ..] => (b'\t', 1),
        [b'x', ..] => {
            let digit = |at: usize| char::from(*rest.get(at)?).to_digit(16);
            let (high, low) = digit(1).zip(digit(2)).ok_or("`\\x` needs two hex digits")?;
            ((high << 4 | low) as u8, 3)
        }
        _ => (b'\\', 0),
    };
    *rest = &rest[length..];
    Ok(byte)
}

/// `NAME`, `{NAME}` or `{NAME-default}`, after a dollar sign.
fn variable(rest: &mut &[u8], word: &mut Builder, variables: &Variables) -> Result {
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let (inside, length) = match rest.strip_prefix(b"{") {
        Some(braced) => {
            let end = braced.iter().position(|&byte| byte == b'}');
            let end = end.ok_or("a variable's `{` is not closed")?;
            (&braced[..end], end + 2)
        }
        None => {
            let end = rest.iter().take_while(|byte| is_in_name(byte)).count();
            (&rest[..end], end)
        }
    };
    let inside = String::from_utf8_lossy(inside);
    *rest = &rest[length..];
    let (name, default) = match inside.split_once('-') {
        Some((name, default)) => (name, Some(default)),
        None => (&*inside, None),
    };
    // HAProxy's own, such as `.LINE`, serve only logs.
    if name.starts_with('.') {
        word.push(name.as_bytes());
        return Ok(());
    }
    if name.is_empty() || !name.as_bytes().iter().all(is_in_name) {
        return Err(format!("{} is not the name of one variable", quoted(name)));
    }
    let budget = &variables.loader.budget;
    if let Some(value) = variables.fixed.get(name) {
        budget.spend(value.len() * 10)?;
        word.push(value.as_bytes());
        return Ok(());
    }
    let default = variables.preset.get(name).map(String::as_str).or(default);
    if default.is_some_and(|default| default.contains(['$', '}'])) {
        return Err(format!(
            "ringlb cannot write the default of {}",
            quoted(name)
        ));
    }
    let value = variables.loader.machine.variable(name);
    let value = value.as_deref().or(default);
    budget.spend((value.map_or(0, str::len) + default.map_or(0, str::len)) * 10)?;
    word.bytes.extend(value.unwrap_or_default().as_bytes());
    let default = default.map(|default| format!(":-{default}"));
    let reference = format!("${{{name}{}}}", default.unwrap_or_default());
    word.template.extend(reference.as_bytes());
    word.variables.push((name.into(), value.is_some()));
    Ok(())
}
