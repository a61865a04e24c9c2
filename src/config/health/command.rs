//! The keys of a `command` check.

use std::path::PathBuf;

use crate::config::diagnostic::Result;
use crate::config::key::Kind;
use crate::config::section::section;
use crate::config::setting::{Setting, Shown};
use crate::config::value::Value;

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct CommandCheck {
        /// a program and its arguments, as a list. No shell reads them. Exit status 0 passes.
        command: CommandLine, secret();
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct CommandLine {
    /// A bare name is looked up in `PATH`. A relative path starts from the config file's folder.
    pub program: PathBuf,
    pub arguments: Vec<String>,
}

impl Setting for CommandLine {
    fn kind() -> Kind {
        Kind::list(Kind::Text)
    }

    fn read(value: &Value) -> Result<Self> {
        let refuse = |problem| {
            let example = "write a list such as command = [\"/usr/local/bin/check\", \"--deep\"]";
            Err(value.fault(problem).help(example))
        };
        let mut arguments = value.list(Value::verbatim)?;
        let program = match &arguments[..] {
            [] if !value.is_written() => return refuse("`command` is missing"),
            all if all.first().is_none_or(String::is_empty) => {
                return refuse("`command` names no program");
            }
            all if all.iter().any(|word| word.contains('\0')) => {
                return refuse("`command` holds a zero byte");
            }
            [line]
                if line.contains(' ') && value.written.is_some_and(|written| written.is_str()) =>
            {
                return refuse("`command` is one text, and no shell will split it into words");
            }
            [program, ..] if program.contains('/') => PathBuf::read(&value.items()[0])?,
            _ => PathBuf::from(&arguments[0]),
        };
        arguments.remove(0);
        Ok(Self { program, arguments })
    }

    fn show(&self) -> Shown {
        Shown::text(format!("{self:?}"))
    }
}
