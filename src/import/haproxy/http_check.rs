//! `option httpchk` and `http-check` rules.

use super::keywords::refuse;
use super::lexer::Line;
use super::tcp_check::{Connect, Expect, ONE_CONNECTION};
use crate::import::findings::{Findings, Place, Result, unsupported};
use crate::import::model::{Http, Payload, Text, parse_ports};
use crate::import::regex;

const ONE_REQUEST: &str = "a check of ringlb's makes one request, and this one makes several";

fn is_assigned(status: u16) -> bool {
    matches!(status, 100..=103 | 200..=208 | 226 | 300..=308 | 400..=418 | 421..=426 | 428 | 429 | 431 | 451 | 500..=511)
}

pub struct Exchange<'a> {
    pub connect: Option<Connect<'a>>,
    request: Http,
    /// The codes that pass so far, if a rule has named any.
    status: Option<Vec<u16>>,
    has_sent: bool,
}

impl<'a> Exchange<'a> {
    pub fn new() -> Self {
        Self {
            connect: None,
            request: Http {
                method: "OPTIONS".into(),
                path: "/".into(),
                headers: Vec::new(),
                status: Vec::new(),
                expect: None,
            },
            status: None,
            has_sent: false,
        }
    }

    /// Reads `option httpchk [[METHOD] URI [VERSION]]`.
    pub fn start(&mut self, line: &Line, findings: &mut Findings) -> Result {
        let words = line.values();
        let uri = if words.len() > 3 { 3 } else { 2 };
        line.settle(|at| at == uri, findings)?;
        if let Some(word) = line.words.get(uri) {
            self.set_path(word.text())?;
        }
        if uri == 3 {
            self.request.method = words[2].into();
        }
        // Headers used to be written behind the version. Since 3.1 a host may follow it.
        let (version, host) = match words.get(4..).unwrap_or_default() {
            [] => return Ok(()),
            [version] => (version, None),
            [version, host] if !version.contains('\n') => (version, Some(host)),
            _ => return Err("the words after the HTTP version are not understood; a space in a header is written `\\ `".into()),
        };
        self.request
            .headers
            .extend(host.map(|host| ("Host".into(), (*host).into())));
        for header in version.trim_end().lines().skip(1) {
            let (name, value) = header
                .split_once(':')
                .ok_or("ringlb's checks send no body")?;
            self.request
                .headers
                .push((name.into(), value.trim().into()));
        }
        Ok(())
    }

    pub fn add(&mut self, line: &'a Line, findings: &mut Findings) -> Result {
        let words = line.values();
        let carries = |at: usize| matches!(words[..at], [.., "hdr", _] | [.., "uri" | "string"]);
        line.settle(carries, findings)?;
        match words[1..] {
            ["comment", ..] => {}
            ["disable-on-404"] => findings.note(
                &line.place,
                "to ringlb a 404 is a failure, so the server is down and not draining",
            ),
            ["send-state"] => findings.note(&line.place, "ringlb sends no X-Haproxy-Server-State"),
            ["connect", ..] if self.connect.is_some() => return Err(ONE_CONNECTION.into()),
            ["connect", ref options @ ..] => self.connect = Some(Connect::read(options)?),
            ["send", ..] if self.has_sent => return Err(ONE_REQUEST.into()),
            ["send", ..] => self.send(line, &words)?,
            ["expect", ..] => self.expect(&Expect::read(&words)?, line, findings)?,
            _ => return refuse(&words),
        }
        Ok(())
    }

    pub fn finish(mut self, place: &Place, findings: &mut Findings) -> Http {
        let usual = Vec::from_iter(200..400);
        self.request.status = self
            .status
            .filter(|codes| *codes != usual)
            .unwrap_or_default();
        if self.request.status.len() >= 100 {
            self.request.status.retain(|&code| is_assigned(code));
            findings.note(
                place,
                "`status` takes no ranges, so it lists only the codes that have a meaning",
            );
        }
        self.request
    }

    fn set_path(&mut self, uri: Text) -> Result {
        self.request.path = match uri {
            // Servers take `*` to mean themselves, and answer it as they answer `/`.
            Text::Literal(uri) if uri == "*" => "/".into(),
            Text::Literal(uri) if !uri.starts_with('/') => {
                let rest = uri
                    .split_once("://")
                    .ok_or("the check's URI does not start with `/`")?
                    .1;
                let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
                self.request.headers.push(("Host".into(), host.into()));
                format!("/{path}").into()
            }
            uri => uri,
        };
        Ok(())
    }

    fn send(&mut self, line: &Line, words: &[&str]) -> Result {
        self.has_sent = true;
        let mut at = 2;
        while at < words.len() {
            match words[at..] {
                ["meth", method, ..] => self.request.method = method.into(),
                ["uri", _, ..] => self.set_path(line.words[at + 1].text())?,
                ["ver" | "comment", _, ..] => {}
                ["hdr", _, value, ..] if value.contains('%') => {
                    return Err("ringlb cannot compute a header's value".into());
                }
                ["hdr", name, _, ..] => {
                    let headers = &mut self.request.headers;
                    headers.retain(|(own, _)| !(own == "Host" && name.eq_ignore_ascii_case(own)));
                    headers.push((name.into(), line.words[at + 2].text()));
                    at += 1;
                }
                _ => return unsupported(&format!("http-check send {}", words[at])),
            }
            at += 2;
        }
        Ok(())
    }

    fn expect(&mut self, rule: &Expect, line: &Line, findings: &mut Findings) -> Result {
        let mut codes = self.status.clone().unwrap_or_else(|| (100..600).collect());
        match rule.method {
            "status" => {
                let ranges: Vec<_> = rule
                    .pattern
                    .split(',')
                    .map(parse_ports)
                    .collect::<Result<_>>()?;
                codes.retain(|code| {
                    ranges.iter().any(|range| range.contains(code)) != rule.is_negated
                });
            }
            "rstatus" => {
                let choices = regex::expand(rule.pattern, b"0123456789")?.choices;
                let matches = |code: &str| choices.iter().any(|choice| choice.matches(code));
                codes.retain(|code| matches(&code.to_string()) != rule.is_negated);
            }
            _ => {
                let Payload::Text(text) = rule.payload(line)? else {
                    return Err("ringlb expects text in an HTTP answer, not bytes".into());
                };
                if self.status.is_none() {
                    findings.note(
                        &line.place,
                        "ringlb also wants a status of 2xx or 3xx, unless `status` lists others",
                    );
                }
                return match self.request.expect.replace(text) {
                    None => Ok(()),
                    Some(_) => Err("ringlb expects one text in an HTTP answer, not several".into()),
                };
            }
        }
        if codes.is_empty() {
            return Err("no status passes this check".into());
        }
        self.status = Some(codes);
        Ok(())
    }
}
