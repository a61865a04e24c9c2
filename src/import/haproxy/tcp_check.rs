//! `tcp-check` rules, and the `connect` rule that `http-check` shares with them.

use super::keywords::refuse;
use super::lexer::Line;
use crate::import::findings::{Findings, Result, quoted, unsupported};
use crate::import::model::{Payload, Step, parse_number};
use crate::import::regex;

/// A `connect` rule. Unless it says `default`, it takes neither TLS nor PROXY from the server.
#[derive(Default)]
pub struct Connect<'a> {
    pub is_default: bool,
    pub port: Option<u16>,
    pub ssl: bool,
    pub sni: Option<&'a str>,
    pub sends_proxy: bool,
}

impl<'a> Connect<'a> {
    pub fn read(mut words: &[&'a str]) -> Result<Self> {
        let mut connect = Self::default();
        while let [word, rest @ ..] = words {
            words = rest;
            let mut value = || {
                words
                    .split_off_first()
                    .copied()
                    .ok_or_else(|| format!("{} needs a value", quoted(word)))
            };
            match *word {
                "default" => connect.is_default = true,
                "ssl" => connect.ssl = true,
                "send-proxy" => connect.sends_proxy = true,
                "linger" => {}
                "port" => connect.port = Some(parse_number(value()?)?),
                "sni" => connect.sni = Some(value()?),
                "comment" | "alpn" => _ = value()?,
                _ => return unsupported(&format!("connect {word}")),
            }
        }
        Ok(connect)
    }
}

pub const ONE_CONNECTION: &str =
    "a check of ringlb's makes one connection, and this one makes several";

/// What an `expect` rule looks for.
pub struct Expect<'a> {
    pub is_negated: bool,
    pub method: &'a str,
    pub pattern: &'a str,
    /// Where the pattern is on the line.
    pub position: usize,
}

impl<'a> Expect<'a> {
    pub fn read(words: &[&'a str]) -> Result<Self> {
        let (mut found, mut is_negated, mut at) = (None, false, 2);
        while let Some(&word) = words.get(at) {
            let method = word.trim_start_matches('!');
            is_negated ^= method != word;
            match (method, words.get(at + 1)) {
                ("", _) => at -= 1,
                // These only word the log.
                (
                    "comment" | "min-recv" | "on-success" | "on-error" | "status-code"
                    | "tout-status",
                    _,
                ) => {}
                ("ok-status" | "error-status", Some(&status)) if status != "L7OKC" => {}
                (_, Some(&pattern)) if found.is_none() => found = Some((method, pattern, at + 1)),
                _ => return Err("this `expect` rule is not understood".into()),
            }
            at += 2;
        }
        let (method, pattern, position) = found.ok_or("this `expect` rule has no pattern")?;
        Ok(Self {
            is_negated,
            method,
            pattern,
            position,
        })
    }

    /// What the answer must hold.
    pub fn payload(&self, line: &Line) -> Result<Payload> {
        match self.method {
            _ if self.is_negated => {
                Err("ringlb's checks cannot fail on a text, only on its absence".into())
            }
            "string" => line.words[self.position].payload(),
            "binary" => hex(self.pattern).map(Payload::Bytes),
            "rstring" => match regex::expand(self.pattern, &[])? {
                regex::Expanded {
                    choices,
                    is_rough: false,
                } if matches!(&choices[..], [only] if only.open_start && only.open_end) => {
                    Ok(Payload::Text(choices[0].text.as_str().into()))
                }
                _ => Err(format!(
                    "ringlb expects a fixed text, and not one like {}",
                    quoted(self.pattern)
                )),
            },
            method => unsupported(&format!("expect {method}")),
        }
    }
}

#[derive(Default)]
pub struct Dialogue<'a> {
    pub connect: Option<Connect<'a>>,
    pub steps: Vec<Step>,
}

impl<'a> Dialogue<'a> {
    pub fn add(&mut self, line: &'a Line, findings: &mut Findings) -> Result {
        let words = line.values();
        let carries = |at| matches!(words[at - 1], "send" | "string");
        line.settle(|at| at > 0 && carries(at), findings)?;
        let send = match words[1..] {
            ["comment", ..] => return Ok(()),
            ["connect", ..] if self.connect.is_some() || !self.steps.is_empty() => {
                return Err(ONE_CONNECTION.into());
            }
            ["connect", ref options @ ..] => {
                return Connect::read(options).map(|rule| self.connect = Some(rule));
            }
            ["send", _] | ["send", _, "comment", _] => line.words[2].payload()?,
            ["send-binary", digits] | ["send-binary", digits, "comment", _] => {
                Payload::Bytes(hex(digits)?)
            }
            ["expect", ..] => {
                let expect = Some(Expect::read(&words)?.payload(line)?);
                match self.steps.last_mut() {
                    Some(step) if step.expect.is_none() => step.expect = expect,
                    last => {
                        if last.is_some() {
                            let text = "ringlb looks for this text only after the one before it, and HAProxy in the whole answer";
                            findings.note(&line.place, text);
                        }
                        self.steps.push(Step { send: None, expect });
                    }
                }
                return Ok(());
            }
            _ => return refuse(&words),
        };
        self.steps.push(Step {
            send: Some(send),
            expect: None,
        });
        Ok(())
    }
}

pub fn hex(digits: &str) -> Result<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let bytes = digits.as_bytes().chunks(2).map(|pair| match *pair {
        [high, low] => Some((digit(high)? << 4 | digit(low)?) as u8),
        _ => None,
    });
    Option::from_iter(bytes).ok_or_else(|| "these bytes are not pairs of hex digits".into())
}
