//! From text to directives and blocks, with what `include` names in its place.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::import::findings::{Place, Result, quoted};
use crate::import::source::{Loader, Source};

/// Of blocks and includes together.
const MAX_DEPTH: usize = 32;

pub struct Directive {
    pub place: Place,
    pub name: String,
    pub arguments: Vec<String>,
    pub block: Option<Vec<Directive>>,
    /// For an `include` that could not be followed.
    pub unread: Option<Unread>,
}

pub struct Unread {
    pub reason: String,
    /// nginx accepts a pattern that matches nothing.
    pub is_pattern: bool,
}

impl Directive {
    pub fn words(&self) -> Vec<&str> {
        let all = [&self.name].into_iter().chain(&self.arguments);
        all.map(String::as_str).collect()
    }

    pub fn children(&self) -> impl Iterator<Item = &Self> {
        self.block.iter().flatten()
    }
}

/// The top level of each source, but for those that another includes.
pub fn parse(sources: &[Source], loader: &Loader) -> Result<Vec<Vec<Directive>>> {
    let mut parser = Parser {
        loader,
        folder: sources[0].folder(),
        included: HashSet::new(),
    };
    let mut files = Vec::new();
    for source in sources {
        files.push((
            identity(&source.path),
            parser.block(&mut Lexer::new(source), None, 0)?,
        ));
    }
    files.retain(|(path, _)| !parser.included.contains(path));
    Ok(files
        .into_iter()
        .map(|(_, directives)| directives)
        .collect())
}

fn identity(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}

struct Parser<'a> {
    loader: &'a Loader<'a>,
    /// nginx starts relative paths from the folder of its main file.
    folder: &'a Path,
    included: HashSet<PathBuf>,
}

impl Parser<'_> {
    /// Reads up to the `}` of the block `opened` there, or else to the end of the file.
    fn block(
        &mut self,
        lexer: &mut Lexer,
        opened: Option<&Place>,
        depth: usize,
    ) -> Result<Vec<Directive>> {
        let (mut directives, mut words, mut start) =
            (Vec::new(), Vec::<String>::new(), lexer.place());
        loop {
            let token = lexer.next()?;
            let refuse = |place: &Place, why: &str| Err(format!("{place}: {why}"));
            match (token, opened) {
                (Token::Word(word, place), _) => {
                    self.loader.budget.spend(20)?;
                    if words.is_empty() {
                        start = place;
                    }
                    words.push(word);
                }
                (Token::Close | Token::End, _) if !words.is_empty() => {
                    return refuse(
                        &start,
                        &format!("{} does not end in `;`", quoted(&words[0])),
                    );
                }
                (Token::Close, Some(_)) | (Token::End, None) => return Ok(directives),
                (Token::Close, None) => return refuse(&lexer.place(), "this `}` closes nothing"),
                (Token::End, Some(place)) => return refuse(place, "this block has no `}`"),
                (Token::Open | Token::Semicolon, _) if words.is_empty() => {
                    return refuse(
                        &lexer.place(),
                        "a `{` or `;` has no directive before it; if this is a template, import the file that it produces",
                    );
                }
                (token, _) => {
                    let mut directive = Directive {
                        place: start.clone(),
                        name: words.remove(0),
                        arguments: std::mem::take(&mut words),
                        block: None,
                        unread: None,
                    };
                    let (opens, includes) =
                        (matches!(token, Token::Open), directive.name == "include");
                    if depth >= MAX_DEPTH && (opens || includes) {
                        return refuse(
                            &start,
                            &format!(
                                "blocks and includes are nested deeper than the limit of {MAX_DEPTH}"
                            ),
                        );
                    } else if opens && directive.name.ends_with("_by_lua_block") {
                        lexer.skip_lua();
                    } else if opens {
                        directive.block = Some(self.block(lexer, Some(&start), depth + 1)?);
                    } else if includes {
                        self.include(directive, &mut directives, depth + 1)?;
                        continue;
                    }
                    directives.push(directive);
                }
            }
        }
    }

    fn include(
        &mut self,
        include: Directive,
        directives: &mut Vec<Directive>,
        depth: usize,
    ) -> Result {
        let [written] = &include.arguments[..] else {
            return Err(format!("{}: `include` takes one file", include.place));
        };
        let unread = |reason, is_pattern| Directive {
            place: include.place.clone(),
            name: include.name.clone(),
            arguments: Vec::new(),
            block: None,
            unread: Some(Unread { reason, is_pattern }),
        };
        // The dot keeps `-` from meaning stdin.
        let path = self
            .folder
            .join(if written == "-" { "./-" } else { written });
        let paths = match written.contains(['*', '?', '[']) {
            false => vec![path],
            true => {
                self.loader.budget.keep(100)?;
                let found = self.loader.machine.find(&path);
                let missing = || {
                    unread(
                        format!("the folder of {} cannot be read", quoted(written)),
                        true,
                    )
                };
                directives.extend(found.is_none().then(missing));
                found.unwrap_or_default()
            }
        };
        for path in paths {
            match self.loader.load(&path) {
                Ok(source) => {
                    self.included.insert(identity(&path));
                    directives.extend(self.block(&mut Lexer::new(&source), None, depth)?);
                }
                Err(reason) if self.loader.is_at_limit() => {
                    return Err(format!("{}: {reason}", include.place));
                }
                Err(reason) => directives.push(unread(reason, false)),
            }
        }
        Ok(())
    }
}

enum Token {
    Word(String, Place),
    Semicolon,
    Open,
    Close,
    End,
}

struct Lexer<'a> {
    source: &'a Source,
    rest: std::iter::Peekable<std::str::Chars<'a>>,
    line: usize,
}

fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\r' | '\n')
}

impl<'a> Lexer<'a> {
    fn new(source: &'a Source) -> Self {
        Self {
            source,
            rest: source.text.chars().peekable(),
            line: 1,
        }
    }

    fn place(&self) -> Place {
        self.source.place(self.line)
    }

    fn take_if(&mut self, wanted: impl FnOnce(char) -> bool) -> Option<char> {
        let c = self.rest.next_if(|&c| wanted(c))?;
        self.line += usize::from(c == '\n');
        Some(c)
    }

    /// Quotes, `#` and `}` mean something only at the start of a word.
    fn next(&mut self) -> Result<Token> {
        loop {
            let place = self.place();
            return Ok(
                match self.take_if(|c| is_space(c) || "#;{}\"'".contains(c)) {
                    Some('#') => {
                        while self.take_if(|c| c != '\n').is_some() {}
                        continue;
                    }
                    Some(';') => Token::Semicolon,
                    Some('{') => Token::Open,
                    Some('}') => Token::Close,
                    Some(quote @ ('"' | '\'')) => {
                        let word = self.word(|c, _| c == quote);
                        self.take_if(|c| c == quote)
                            .ok_or_else(|| format!("{place}: a quote is not closed"))?;
                        Token::Word(word, place)
                    }
                    Some(_) => continue,
                    None if self.rest.peek().is_none() => Token::End,
                    None => Token::Word(
                        self.word(|c, word| {
                            is_space(c) || c == ';' || (c == '{' && !word.ends_with('$'))
                        }),
                        place,
                    ),
                },
            );
        }
    }

    fn word(&mut self, ends: impl Fn(char, &str) -> bool) -> String {
        let mut word = String::new();
        while let Some(c) = self.take_if(|c| !ends(c, &word)) {
            match self.take_if(|_| c == '\\') {
                None => word.push(c),
                Some(escaped @ ('"' | '\'' | '\\')) => word.push(escaped),
                Some('t') => word.push('\t'),
                Some('r') => word.push('\r'),
                Some('n') => word.push('\n'),
                Some(other) => word.extend([c, other]),
            }
        }
        word
    }

    /// Lua is not made of directives. Its braces pair up, but for the rare one in a string.
    fn skip_lua(&mut self) {
        let mut open = 1_usize;
        while open > 0 {
            match self.take_if(|_| true) {
                Some('{') => open += 1,
                Some('}') => open -= 1,
                Some(_) => {}
                None => break,
            }
        }
    }
}
