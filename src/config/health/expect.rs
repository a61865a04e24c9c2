//! The keys of an `expect` check.

use crate::config::diagnostic::Result;
use crate::config::key::Kind;
use crate::config::section::section;
use crate::config::setting::{Setting, Shown};
use crate::config::table::Table;
use crate::config::value::Value;

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct ExpectCheck {
        /// The only step, unless there are `steps`.
        single: Step, flatten();
        /// a dialogue: a list of tables, each with `send` or `send_hex`, and `expect` or `expect_hex`.
        steps: Vec<Step>, secret();
    }
    validate = ExpectCheck::validate;
}

impl ExpectCheck {
    pub fn all_steps(&self) -> &[Step] {
        match self.steps.is_empty() {
            true => std::slice::from_ref(&self.single),
            false => &self.steps,
        }
    }

    fn validate(&mut self, table: &Table) -> Result<()> {
        let Some(steps) = table.written("steps") else {
            return match self.single.reply() {
                [] => Err(table.get("expect").missing()),
                _ => Ok(()),
            };
        };
        for key in ["send", "send_hex", "expect", "expect_hex"] {
            table.refuse_unused(key, "beside `steps`", "move it into a step");
        }
        if self.steps.iter().all(|step| step.reply().is_empty()) {
            let help = "write steps = [{ send = \"PING\\r\\n\", expect = \"+PONG\" }]";
            return Err(steps.fault("no step expects anything").help(help));
        }
        Ok(())
    }
}

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct Step {
        /// text to send.
        send: Option<String>, read(|value| value.optional(Value::verbatim)), secret();
        /// bytes to send, in hex, in place of `send`.
        send_hex: Option<Hex>, secret();
        /// text that the answer must contain.
        expect: Option<String>, read(|value| value.optional(expected_text)), show(Shown::quoted_if_set);
        /// bytes that the answer must contain, in hex, in place of `expect`.
        expect_hex: Option<Hex>;
    }
    validate = Step::validate;
}

impl Step {
    /// What to send. It may be empty.
    pub fn request(&self) -> &[u8] {
        either(&self.send, &self.send_hex)
    }

    /// What to wait for. It may be empty.
    pub fn reply(&self) -> &[u8] {
        either(&self.expect, &self.expect_hex)
    }

    fn validate(&mut self, table: &Table) -> Result<()> {
        for (text, hex) in [("send", "send_hex"), ("expect", "expect_hex")] {
            if table.written(text).is_some() {
                table.refuse_unused(hex, &format!("beside `{text}`"), "remove one of the two");
            }
        }
        Ok(())
    }
}

fn either<'a>(text: &'a Option<String>, hex: &'a Option<Hex>) -> &'a [u8] {
    match (text, hex) {
        (Some(text), _) => text.as_bytes(),
        (None, Some(Hex(bytes))) => bytes,
        (None, None) => &[],
    }
}

/// Bytes written as pairs of hex digits, with or without spaces.
#[derive(Clone, Debug, PartialEq)]
pub struct Hex(pub Vec<u8>);

impl Setting for Hex {
    fn kind() -> Kind {
        Kind::Text
    }

    fn read(value: &Value) -> Result<Self> {
        let refuse = |problem: &str| {
            let fault = value.fault(format!("`{}` {problem}", value.key_name()));
            fault.help("write two hex digits for each byte, in quotes, such as \"0d 0a\"")
        };
        // Unquoted, 0x0d0a would be a number, and its decimal digits would pass for hex.
        let text = value.written.and_then(|written| written.as_str());
        let digits = text.ok_or_else(|| refuse("is not text"))?.chars();
        let digits = digits
            .filter(|c| !c.is_ascii_whitespace())
            .map(|c| c.to_digit(16));
        match Option::<Vec<_>>::from_iter(digits)
            .as_deref()
            .map(<[_]>::as_chunks)
        {
            None => Err(refuse("holds a character that is no hex digit")),
            Some((_, [_, ..])) => Err(refuse("has an odd number of hex digits")),
            Some(([], _)) => Err(refuse("is empty")),
            Some((pairs, _)) => Ok(Self(
                pairs
                    .iter()
                    .map(|[high, low]| (high << 4 | low) as u8)
                    .collect(),
            )),
        }
    }

    fn show(&self) -> Shown {
        Shown::text(String::from_iter(
            self.0.iter().map(|byte| format!("{byte:02x}")),
        ))
    }
}

pub(super) fn expected_text(value: &Value) -> Result<String> {
    let text = value.verbatim()?;
    if text.is_empty() {
        return Err(value
            .fault("`expect` is empty")
            .help("write text that a healthy upstream answers with"));
    }
    Ok(text)
}
