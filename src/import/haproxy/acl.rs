//! ACLs, and the conditions that `if` and `unless` make of them.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::lexer::Line;
use super::sections::{Proxy, Sections};
use super::tcp_check::hex;
use crate::import::findings::{Findings, Place, Result, quoted};
use crate::import::model::{Ports, parse_number, parse_ports};
use crate::import::networks;
use crate::import::rules::{Condition, Names, Opening, Test};

/// A proxy's named ACLs. One is read only when a rule uses it, since the others have no effect.
pub struct Acls<'a> {
    sections: &'a Sections<'a>,
    /// Several lines with one name are alternatives, wherever they stand.
    lines: HashMap<&'a str, Vec<&'a Line>>,
    read: HashMap<&'a str, Condition>,
}

impl<'a> Acls<'a> {
    pub fn new(sections: &'a Sections<'a>, proxy: &Proxy<'a>) -> Self {
        let mut lines = HashMap::<_, Vec<_>>::new();
        for line in proxy.lines() {
            if let ["acl", name, ..] = line.values()[..] {
                lines.entry(name).or_default().push(line);
            }
        }
        Self {
            sections,
            lines,
            read: HashMap::new(),
        }
    }

    /// `words` are what follows a rule's action: nothing, or `if` or `unless` and a condition.
    pub fn condition(
        &mut self,
        words: &[&str],
        place: &Place,
        findings: &mut Findings,
    ) -> Result<Condition> {
        let (is_negated, mut rest) = match words {
            [] => return Ok(Condition::Always(true)),
            [keyword @ ("if" | "unless"), rest @ ..] => (*keyword == "unless", rest),
            [word, ..] => return Err(format!("{} is neither `if` nor `unless`", quoted(word))),
        };
        let (mut alternatives, mut terms, mut negates) = (Vec::new(), Vec::new(), false);
        let mut end_alternative = |terms: &mut Vec<Condition>| match terms.is_empty() {
            true => Err("a part of this condition is empty"),
            false => {
                alternatives.push(Condition::All(std::mem::take(terms).into()));
                Ok(())
            }
        };
        while let [word, after @ ..] = rest {
            rest = after;
            let name = word.trim_start_matches('!');
            negates ^= (word.len() - name.len()) % 2 == 1;
            let term = match name {
                "" => continue,
                _ if name == "||" || name.eq_ignore_ascii_case("or") => {
                    end_alternative(&mut terms)?;
                    negates = false;
                    continue;
                }
                "{" => {
                    let end = rest.iter().position(|word| *word == "}");
                    let (inside, after) = rest.split_at(end.ok_or("a `{` is not closed")?);
                    rest = &after[1..];
                    test(inside, self.sections, place, findings)?
                }
                _ => self.named(name, findings)?,
            };
            terms.push(if std::mem::take(&mut negates) {
                term.negated()
            } else {
                term
            });
        }
        end_alternative(&mut terms)?;
        let condition = Condition::Any(alternatives.into());
        Ok(if is_negated {
            condition.negated()
        } else {
            condition
        })
    }

    /// The words of a condition that is one test, named or not.
    pub fn single_test<'w>(&self, words: &[&'w str]) -> Option<Vec<&'w str>>
    where
        'a: 'w,
    {
        match words {
            ["if", "{", inside @ .., "}"] => Some(inside.to_vec()),
            ["if", name] => match self.lines.get(name)?[..] {
                [line] if !line.is_conditional => Some(line.values()[2..].to_vec()),
                _ => None,
            },
            _ => None,
        }
    }

    fn named(&mut self, name: &str, findings: &mut Findings) -> Result<Condition> {
        if let Some(condition) = self.read.get(name) {
            return Ok(condition.clone());
        }
        let Some((&name, lines)) = self.lines.get_key_value(name) else {
            return match name {
                "TRUE" | "WAIT_END" => Ok(Condition::Always(true)),
                "FALSE" => Ok(Condition::Always(false)),
                "HTTP" => Ok(Test::Opening(Opening::Http).into()),
                "REQ_CONTENT" => Ok(Condition::from(Test::Opening(Opening::Nothing)).negated()),
                "LOCALHOST" => sources(&["127.0.0.0/8", "::1"]),
                _ => Err(format!("the ACL {} is not understood", quoted(name))),
            };
        };
        let mut tests = Vec::new();
        for line in lines {
            let settled = line.settle(|_| false, findings);
            let test = settled
                .and_then(|()| test(&line.values()[2..], self.sections, &line.place, findings));
            tests.extend(findings.check(&line.place, test));
        }
        let condition = Condition::Any(tests.into());
        self.read.insert(name, condition.clone());
        Ok(condition)
    }
}

pub fn is_server_name(fetch: &str) -> bool {
    matches!(fetch, "req.ssl_sni" | "req_ssl_sni")
}

/// A sample, flags and patterns.
fn test(
    words: &[&str],
    sections: &Sections,
    place: &Place,
    findings: &mut Findings,
) -> Result<Condition> {
    let [sample, words @ ..] = words else {
        return Err("an ACL is empty".into());
    };
    let (mut method, mut ignores_case, mut files, mut rest) = (None, false, Vec::new(), words);
    let listed = loop {
        rest = match rest {
            ["-i", rest @ ..] => {
                ignores_case = true;
                rest
            }
            ["-m", name, rest @ ..] => {
                method = Some(*name);
                rest
            }
            ["-f", path, rest @ ..] => {
                files.push(sections.load(path)?);
                rest
            }
            ["-n", rest @ ..] | ["-u", _, rest @ ..] => rest,
            ["--", rest @ ..] => break rest,
            [flag, ..] if flag.starts_with('-') => {
                return Err(format!("the ACL flag {} is not understood", quoted(flag)));
            }
            _ => break rest,
        };
    };
    let from_files = files.iter().flat_map(|file| file.code_lines());
    let patterns: Vec<&str> = from_files.chain(listed.iter().copied()).collect();
    sections.loader.budget.spend(patterns.len() * 10)?;
    let (fetch, lowers) = sample
        .strip_suffix(",lower")
        .map_or((*sample, false), |fetch| (fetch, true));
    let opening = |opening| Ok(Test::Opening(opening).into());
    match (fetch, method, &patterns[..]) {
        ("src", None | Some("ip"), _) => sources(&patterns),
        ("dst_port", None | Some("int"), _) => Ok(Test::Port(ports(&patterns)?).into()),
        (_, Some("found"), _) if is_server_name(fetch) => Ok(Test::Name(Names::any()).into()),
        (_, method, _) if is_server_name(fetch) => {
            if !ignores_case && !lowers {
                findings.note(
                    place,
                    "without `-i` HAProxy minds the case of a server name, and ringlb does not",
                );
            }
            let names = names(method.unwrap_or("str"), &patterns, place, findings)?;
            Ok(Test::Name(names).into())
        }
        ("req.ssl_alpn", None | Some("str"), _) => {
            Ok(Test::Offers(patterns.iter().map(|&protocol| protocol.into()).collect()).into())
        }
        (
            "req.ssl_hello_type" | "req_ssl_hello_type",
            None | Some("int"),
            ["1"] | ["eq", "1"] | ["gt", "0"],
        )
        | ("req.ssl_ver" | "req_ssl_ver", None, ["gt", "0"] | ["ge", "3" | "3.0"])
        | (
            "req.ssl_hello_type" | "req_ssl_hello_type" | "req.ssl_ver" | "req_ssl_ver",
            Some("found"),
            [],
        ) => opening(Opening::Tls),
        ("req.proto_http" | "req_proto_http", None, []) => opening(Opening::Http),
        ("req.len" | "req_len", None, ["0"] | ["eq", "0"]) => opening(Opening::Nothing),
        ("req.len" | "req_len", None, ["gt", "0"]) => {
            opening(Opening::Nothing).map(Condition::negated)
        }
        ("always_true" | "wait_end", None, []) => Ok(Condition::Always(true)),
        ("always_false", None, []) => Ok(Condition::Always(false)),
        // A listener that ends TLS is left out for that.
        (
            "ssl_fc" | "ssl_fc_has_sni" | "ssl_fc_sni" | "ssl_fc_sni_end" | "ssl_fc_sni_reg"
            | "ssl_fc_alpn",
            ..,
        ) => {
            findings.note(
                place,
                format!("`{fetch}` never matches unless HAProxy itself ends TLS"),
            );
            Ok(Condition::Always(false))
        }
        _ => match payload(fetch, method, &patterns) {
            Some(protocol) => {
                findings.note(
                    place,
                    "ringlb tells the protocol by its own test of the first bytes",
                );
                opening(protocol)
            }
            None => Err(format!("this ACL on {} is not understood", quoted(sample))),
        },
    }
}

fn sources(patterns: &[&str]) -> Result<Condition> {
    let mut list = Vec::new();
    let mapped = networks::parse("::fffe:0:0/95")?;
    for pattern in patterns {
        let network: IpNet = networks::parse(pattern)?;
        list.push(network);
        // HAProxy compares an IPv4 client with an IPv6 pattern as `::ffff:...`.
        if network.contains(&mapped) {
            list.push(networks::parse("0.0.0.0/0")?);
        }
        // The other way round, it takes `::1` for 0.0.0.1.
        if network.contains(&IpAddr::from([0, 0, 0, 1])) {
            list.push(networks::parse("::1")?);
        }
    }
    Ok(Test::From(list).into())
}

fn ports(patterns: &[&str]) -> Result<Vec<Ports>> {
    Ok(match *patterns {
        ["ge", port] => vec![parse_number(port)?..=u16::MAX],
        ["le", port] => vec![0..=parse_number(port)?],
        ["gt", port] => vec![
            parse_number::<u16>(port)?
                .checked_add(1)
                .ok_or("no port is that high")?..=u16::MAX,
        ],
        ["lt", port] => vec![0..=parse_number::<u16>(port)?.saturating_sub(1)],
        ["eq", ref listed @ ..] | ref listed => {
            let ranges = listed
                .iter()
                .map(|range| parse_ports(&range.replace(':', "-")));
            ranges.collect::<Result<_>>()?
        }
    })
}

/// `method` is what follows `-m`.
pub fn names(
    method: &str,
    patterns: &[&str],
    place: &Place,
    findings: &mut Findings,
) -> Result<Names> {
    let mut names = Names::default();
    for pattern in patterns {
        match method {
            "str" => names.add_exact(pattern, place, findings),
            "end" => names.add_suffix(pattern, place, findings),
            // It also matches in the middle of a name, which is seldom meant if it has a dot.
            "dom" if pattern.trim_matches('.').contains('.') => {
                names.add_suffix(pattern.trim_matches('.'), place, findings);
            }
            "reg" => names.add_regex(pattern, place, findings)?,
            _ => {
                return Err(format!(
                    "ringlb matches a whole server name or its domain, and cannot do as {} does",
                    quoted(&format!("-m {method} {pattern}"))
                ));
            }
        }
    }
    Ok(names)
}

/// The protocol that a test of the first bytes looks for.
fn payload(fetch: &str, method: Option<&str>, patterns: &[&str]) -> Option<Opening> {
    let length = fetch
        .trim_start_matches("req.")
        .strip_prefix("payload(0,")?;
    let length: usize = length.strip_suffix(')')?.parse().ok()?;
    let bytes = match (method, patterns) {
        (Some("bin") | None, [digits]) => hex(digits).ok()?,
        (Some("str" | "beg"), [text]) => text.as_bytes().to_vec(),
        _ => return None,
    };
    let starts = |known: &[u8], least| bytes.len() >= least && known.starts_with(&bytes);
    match bytes.len() == length || (method == Some("beg") && (length == 0 || length > bytes.len()))
    {
        true if starts(b"SSH-2.0-", 3) => Some(Opening::Ssh),
        true if starts(&[0x16, 3, 1], 1) => Some(Opening::Tls),
        _ => None,
    }
}
