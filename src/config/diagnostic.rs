//! Why a file was refused, and where.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};

use super::key::Key;
use super::limits::{MAX_FILE_BYTES, MAX_MISTAKES};
use super::secrets::Hidden;
use super::suggest::suggest;
use crate::wire::text::printable;

/// Characters shown of the offending text, and on each side of it.
const SHOWN: usize = 60;

pub(super) type Result<T, E = Fault> = std::result::Result<T, E>;

/// A refusal that knows its place in the text, but not yet its file.
#[derive(PartialEq)]
pub(super) struct Fault {
    pub span: Option<Range<usize>>,
    pub problem: String,
    pub help: Option<String>,
}

impl Fault {
    pub fn new(span: Option<Range<usize>>, problem: impl Into<String>) -> Self {
        Self {
            span,
            problem: problem.into(),
            help: None,
        }
    }

    /// Stands for mistakes that have been collected already, and adds none.
    pub fn reported() -> Self {
        Self::new(None, "")
    }

    pub fn is_reported(&self) -> bool {
        self.problem.is_empty()
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// Names the choice nearest to `word`, or else lists the choices.
    pub fn choose<'a>(
        mut self,
        word: &str,
        choices: impl Iterator<Item = &'a str> + Clone,
    ) -> Self {
        const LISTED: usize = 30;
        if let Some(nearest) = suggest(word, choices.clone()) {
            self.problem += &format!(", did you mean {}?", quoted(nearest));
            return self;
        }
        let mut listed: Vec<String> = choices.take(LISTED + 1).map(quoted).collect();
        if let Some(extra) = listed.get_mut(LISTED) {
            *extra = "...".into();
        }
        self.help(format!("choose from {}", listed.join(", ")))
    }
}

/// Text from the file as it goes into a message: in backquotes, and cut short.
pub(super) fn quoted(text: &str) -> String {
    format!("`{}`", beginning(text))
}

/// Why a config file cannot be used. It prints as a compiler's errors do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    at: String,
    reason: String,
    others: Vec<String>,
    whole: String,
}

impl Diagnostic {
    /// A refusal of the file as a whole.
    pub fn about_file(path: &Path, reason: String) -> Self {
        Self::new(path, "", &[], vec![Fault::new(None, reason)])
    }

    pub fn too_large(path: &Path) -> Self {
        let limit = MAX_FILE_BYTES >> 20;
        Self::about_file(
            path,
            format!("the file is larger than the limit of {limit} MiB"),
        )
    }

    /// `keys` are those of the file's top level. They tell which values the excerpt must hide.
    pub(super) fn new(path: &Path, text: &str, keys: &[Key], faults: Vec<Fault>) -> Self {
        let count = faults.len();
        let mut each = faults
            .into_iter()
            .map(|fault| Self::of_one(path, text, keys, fault));
        let Some(mut all) = each.next() else {
            return Self::about_file(path, "the file is not valid".into());
        };
        for other in each {
            all.others.push(format!("{}: {}", other.at, other.reason));
            all.whole += &format!("\n\n{other}");
        }
        all.whole += &match count {
            1 => String::new(),
            MAX_MISTAKES => format!("\n\nstopped after {count} mistakes"),
            _ => format!("\n\nfound {count} mistakes"),
        };
        all
    }

    fn of_one(path: &Path, text: &str, keys: &[Key], fault: Fault) -> Self {
        let file = escaped(&path.to_string_lossy());
        let problem = escaped(&fault.problem);
        let help = fault.help.as_deref().map(escaped);
        let excerpt = fault.span.map(|span| Excerpt::new(text, span, keys));

        let mut report = Group::with_title(Level::ERROR.primary_title(&problem));
        let at = match &excerpt {
            Some(excerpt) => {
                let origin = Origin::path(&file)
                    .line(excerpt.line)
                    .char_column(excerpt.column);
                let snippet = Snippet::source(&excerpt.text)
                    .line_start(excerpt.line)
                    .annotation(AnnotationKind::Primary.span(excerpt.marked.clone()));
                report = report.element(origin).element(snippet);
                format!("{file}:{}:{}", excerpt.line, excerpt.column)
            }
            None => {
                report = report.element(Origin::path(&file));
                file.clone()
            }
        };
        let mut reason = problem.clone();
        if let Some(help) = &help {
            report = report.element(Level::HELP.message(help));
            reason += &format!("; {help}");
        }
        // The snippet has no path, since its column would count a line that was cut or escaped.
        // The renderer leaves an empty marker in its place.
        let rendered = Renderer::plain().render(&[report]);
        let lines = rendered.lines().filter(|line| line.trim() != ":::");
        let whole = lines.collect::<Vec<_>>().join("\n");
        Self {
            at,
            reason,
            others: Vec::new(),
            whole,
        }
    }

    /// Where the first mistake is: `file:line:column`, or just the file.
    pub fn at(&self) -> String {
        self.at.clone()
    }

    /// Its cause and the suggestion, on one line.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// The place and the reason of each further mistake.
    pub fn others(&self) -> &[String] {
        &self.others
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.whole)
    }
}

impl std::error::Error for Diagnostic {}

/// The line on which a span starts, without its secrets and made fit for a terminal.
struct Excerpt {
    line: usize,
    column: usize,
    text: String,
    marked: Range<usize>,
}

impl Excerpt {
    fn new(text: &str, span: Range<usize>, keys: &[Key]) -> Self {
        let at = text.floor_char_boundary(span.start);
        let start = text[..at].rfind('\n').map_or(0, |end| end + 1);
        let end = text[at..].find('\n').map_or(text.len(), |end| at + end);
        let until = text.floor_char_boundary(at + span.len()).min(end);
        let line = text[..at].matches('\n').count() + 1;
        let column = text[start..at].chars().count() + 1;

        let hidden = Hidden::on_line(text, start..end, keys);
        let [before, marked, after] =
            [start..at, at..until, until..end].map(|part| hidden.mask(text, part));
        let [before, marked, after] = [ending(&before), beginning(&marked), beginning(&after)]
            .map(|part| escaped(&part.replace('\t', "    ")));
        Self {
            line,
            column,
            marked: before.len()..before.len() + marked.len(),
            text: before + &marked + &after,
        }
    }
}

fn beginning(text: &str) -> String {
    match text.char_indices().nth(SHOWN) {
        Some((cut, _)) => format!("{}...", &text[..cut]),
        None => text.into(),
    }
}

fn ending(text: &str) -> String {
    match text.char_indices().nth_back(SHOWN) {
        Some((cut, _)) => format!("...{}", &text[cut..]),
        None => text.into(),
    }
}

fn escaped(text: &str) -> String {
    printable(text).into_owned()
}
