//! The keys of `http` and `https` checks.

use super::expect::expected_text;
use super::tls::host;
use crate::config::diagnostic::Result;
use crate::config::key::Kind;
use crate::config::section::section;
use crate::config::setting::{Setting, Shown};
use crate::config::table::Table;
use crate::config::value::Value;

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct HttpCheck {
        /// the path to ask for.
        path: String = "/", read(path);
        /// the Host header and the TLS server name.
        host: Option<String>, read(|value| Ok(value.optional(host)?.map(|host| host.header)));
        /// the status codes that pass. By default, any 2xx or 3xx.
        status: Vec<u16>, kind(Kind::list(Kind::Whole(100, 599))), read(status);
        /// the request's method.
        method: String = "GET", read(method);
        /// more headers for the request, such as { Authorization = "Bearer ..." }.
        headers: Headers, secret();
        /// text that the answer must contain. For HTTP, that is its body.
        expect: Option<String>, read(|value| value.optional(expected_text)), show(Shown::quoted_if_set);
    }
    validate = HttpCheck::validate;
}

impl HttpCheck {
    fn validate(&mut self, table: &Table) -> Result<()> {
        if self.method == "HEAD" {
            let when = "with method = \"HEAD\", which gets no body";
            table.refuse_unused("expect", when, "remove one of the two");
        }
        Ok(())
    }
}

/// Names and values.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Headers(pub Vec<(String, String)>);

impl Headers {
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(own, _)| own.eq_ignore_ascii_case(name))
    }
}

impl Setting for Headers {
    fn kind() -> Kind {
        Kind::map(Kind::Text)
    }

    fn read(value: &Value) -> Result<Self> {
        let example = "such as { Authorization = \"Bearer ...\" }";
        let Some(written) = value.written else {
            return Ok(Self::default());
        };
        let entries = written
            .as_table()
            .ok_or_else(|| value.must_be("a table").help(example))?;
        let headers = entries.iter().map(|(name, entry)| {
            let (name, entry) = (name.get_ref(), value.holding(value.kind.item(), entry));
            let text = entry.verbatim()?;
            if !is_token(name) {
                Err(entry
                    .fault("this header's name has a space, a colon or the like")
                    .help(example))
            } else if text.contains(|c: char| c.is_control() && c != '\t') {
                Err(entry
                    .fault("a header's value must be one line")
                    .help("remove the control character"))
            } else {
                Ok((name.to_string(), text))
            }
        });
        headers.collect::<Result<_>>().map(Self)
    }

    fn show(&self) -> Shown {
        match self.0.is_empty() {
            true => Shown::Unset,
            false => Shown::text(format!("{:?}", self.0)),
        }
    }
}

/// Whether HTTP allows `word` as a method or as a header's name.
fn is_token(word: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
    !word.is_empty() && word.chars().all(allowed)
}

fn method(value: &Value) -> Result<String> {
    match value.text()?.to_ascii_uppercase() {
        method if is_token(&method) => Ok(method),
        _ => Err(value.must_be("one word, such as \"HEAD\" or \"OPTIONS\"")),
    }
}

fn status(value: &Value) -> Result<Vec<u16>> {
    let codes = Vec::read(value)?;
    if value.is_written() && codes.is_empty() {
        return Err(value
            .fault("with an empty `status` no check can pass")
            .help("leave it out to accept any 2xx or 3xx"));
    }
    Ok(codes)
}

fn path(value: &Value) -> Result<String> {
    let path = value.text()?;
    if !path.starts_with('/') {
        Err(value.must_be("a path that starts with `/`"))
    } else if !path.bytes().all(|byte| byte.is_ascii_graphic()) {
        Err(value
            .must_be("ASCII without spaces")
            .help("percent-encode other characters, as in `%20`"))
    } else {
        Ok(path)
    }
}
