//! The file's sections. Each proxy gets the lines of its `defaults` before its own.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;

use super::address;
use super::keywords::has_no_global_effect;
use super::lexer::Line;
use crate::import::findings::{Findings, Place, Result, quoted};
use crate::import::model::is_among;
use crate::import::source::{Loader, Source};

const READ: &str = "global defaults frontend backend listen resolvers";
/// What only HTTP, TLS or logs use.
const NO_EFFECT: &str =
    "userlist cache http-errors fcgi-app ring crt-store traces log-profile acme";
const REPORTED: &str = "peers mailers program log-forward";

fn is_section(keyword: &str) -> bool {
    [READ, NO_EFFECT, REPORTED]
        .iter()
        .any(|list| is_among(keyword, list))
}

pub fn starts_section(line: &str) -> bool {
    let code = line.split('#').next().unwrap_or_default();
    let keyword = code.split_whitespace().next();
    keyword.is_some_and(|word| is_among(word, READ))
        && !code.contains(';')
        && !code.trim_end().ends_with('{')
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Frontend,
    Backend,
    Listen,
}

pub struct Proxy<'a> {
    pub kind: Kind,
    pub name: &'a str,
    pub place: &'a Place,
    /// The header, if it has an address as before HAProxy 1.6.
    pub old_bind: Option<&'a Line>,
    inherited: Vec<&'a Line>,
    pub own: &'a [Line],
}

impl<'a> Proxy<'a> {
    pub fn title(&self) -> String {
        let kind = match self.kind {
            Kind::Frontend => "frontend",
            Kind::Backend => "backend",
            Kind::Listen => "listen",
        };
        format!("{kind} {}", quoted(self.name))
    }

    pub fn lines(&self) -> impl DoubleEndedIterator<Item = &'a Line> {
        self.inherited.iter().copied().chain(self.own)
    }

    pub fn line_count(&self) -> usize {
        self.inherited.len() + self.own.len()
    }

    pub fn last(&self, keywords: &str) -> Option<&'a Line> {
        self.lines()
            .rfind(|line| is_among(line.keyword(), keywords))
    }

    pub fn is_disabled(&self) -> bool {
        let last = self.last("enabled disabled");
        last.is_some_and(|line| line.keyword() == "disabled" && !line.is_conditional)
    }
}

#[derive(Default)]
pub struct Global<'a> {
    pub chroot: &'a str,
    pub ca_base: &'a str,
    pub unix_prefix: &'a str,
    pub skips_verification: bool,
    paths_start_at_config: bool,
}

#[derive(Default)]
pub struct Resolvers {
    /// Empty for the system's.
    pub servers: Vec<SocketAddr>,
    pub findings: Findings,
}

pub struct Sections<'a> {
    pub loader: &'a Loader<'a>,
    folder: &'a Path,
    pub global: Global<'a>,
    pub resolvers: HashMap<&'a str, Resolvers>,
    pub proxies: Vec<Proxy<'a>>,
    backends: HashMap<&'a str, usize>,
}

impl<'a> Sections<'a> {
    pub fn read(
        lines: &'a [Line],
        folder: &'a Path,
        loader: &'a Loader,
    ) -> Result<(Self, Findings)> {
        let mut sections = Self {
            loader,
            folder,
            global: Global::default(),
            resolvers: HashMap::new(),
            proxies: Vec::new(),
            backends: HashMap::new(),
        };
        let mut findings = Findings::default();
        let (mut latest, mut named) = (Vec::new(), HashMap::<&str, Vec<&Line>>::new());
        for section in lines.chunk_by(|_, next| !is_section(next.keyword())) {
            let (header, body) = (&section[0], &section[1..]);
            let refuse = |why: &str| format!("{}: {why}", header.place);
            if header.is_conditional {
                return Err(refuse(
                    "this section is under `.if`, and ringlb has no conditions; keep the branch that applies",
                ));
            }
            let words = header.values();
            let (words, from) = match words[..] {
                [ref words @ .., "from", from] if !words.is_empty() => {
                    let unknown =
                        || refuse(&format!("there is no `defaults` named {}", quoted(from)));
                    (words, Some(named.get(from).ok_or_else(unknown)?))
                }
                _ => (&words[..], None),
            };
            let inherited = from.unwrap_or(&latest).len();
            loader
                .budget
                .spend(inherited * 10)
                .map_err(|why| refuse(&why))?;
            match *words {
                ["defaults", ref name @ ..] => {
                    latest = from.into_iter().flatten().copied().chain(body).collect();
                    named.extend(name.first().map(|name| (*name, latest.clone())));
                }
                [
                    keyword @ ("frontend" | "backend" | "listen"),
                    name,
                    ref rest @ ..,
                ] => {
                    let kind = match keyword {
                        "frontend" => Kind::Frontend,
                        "backend" => Kind::Backend,
                        _ => Kind::Listen,
                    };
                    let index = sections.proxies.len();
                    // Where two have one name, HAProxy's rules reach the first.
                    if kind != Kind::Frontend {
                        sections.backends.entry(name).or_insert(index);
                    }
                    sections.proxies.push(Proxy {
                        kind,
                        name,
                        place: &header.place,
                        old_bind: (!rest.is_empty()).then_some(header),
                        inherited: from.unwrap_or(&latest).clone(),
                        own: body,
                    });
                }
                ["global", ..] => sections.read_global(body, &mut findings)?,
                ["resolvers", name] => _ = sections.resolvers.insert(name, read_resolvers(body)?),
                [keyword, ..] if is_among(keyword, NO_EFFECT) => {
                    body.iter().try_for_each(refuse_stray)?
                }
                [keyword, ..] if is_among(keyword, REPORTED) => {
                    findings.note(
                        &header.place,
                        format!("ringlb has no `{keyword}`, so this section is dropped"),
                    );
                }
                [keyword, ..] if is_section(keyword) => {
                    return Err(refuse(&format!("`{keyword}` needs one name")));
                }
                _ => {
                    return Err(refuse(&format!(
                        "{} is outside of any section",
                        quoted(header.keyword())
                    )));
                }
            }
        }
        Ok((sections, findings))
    }

    pub fn backend(&self, name: &str) -> Option<&Proxy<'a>> {
        self.backends.get(name).map(|&index| &self.proxies[index])
    }

    /// A file of patterns. HAProxy starts from its working folder, which may not be ours.
    pub fn load(&self, path: &str) -> Result<Source> {
        let beside_config = || self.loader.load(&self.folder.join(path));
        match self.global.paths_start_at_config || path == "-" {
            true => beside_config(),
            false => (self.loader.load(Path::new(path))).or_else(|_| beside_config()),
        }
    }

    fn read_global(&mut self, lines: &'a [Line], findings: &mut Findings) -> Result {
        for line in lines {
            refuse_stray(line)?;
            match line.values()[..] {
                ["chroot", folder] => self.global.chroot = folder,
                ["ca-base", folder] => self.global.ca_base = folder,
                ["unix-bind", "prefix", prefix, ..] => self.global.unix_prefix = prefix,
                ["ssl-server-verify", mode] => self.global.skips_verification = mode == "none",
                ["default-path", "config"] => self.global.paths_start_at_config = true,
                ["maxconn", ..] => findings.note(
                    &line.place,
                    "ringlb has no global `maxconn`; a listener takes what the file limit allows, or its `max_connections`",
                ),
                _ if has_no_global_effect(line.keyword()) => {}
                _ => findings.note(&line.place, format!("{} is dropped", quoted(line.keyword()))),
            }
        }
        Ok(())
    }
}

/// After a mistyped header, a whole listener would vanish into the section before it.
fn refuse_stray(line: &Line) -> Result {
    match line.keyword() {
        keyword @ ("bind" | "default_backend" | "use_backend") => Err(format!(
            "{}: `{keyword}` is not in a `frontend` or `listen` section",
            line.place
        )),
        _ => Ok(()),
    }
}

fn read_resolvers(lines: &[Line]) -> Result<Resolvers> {
    let Resolvers {
        mut servers,
        mut findings,
    } = Resolvers::default();
    let mut has_system = false;
    for line in lines {
        refuse_stray(line)?;
        match line.values()[..] {
            ["nameserver", _, address, ..] => {
                let settled = line.settle(|_| false, &mut findings);
                findings.check(&line.place, settled);
                match address::name_server(address) {
                    Some(server) => servers.push(server),
                    None => findings.note(&line.place, "this name server is dropped: ringlb needs its IP address, and without any asks the system's"),
                }
            }
            ["parse-resolv-conf"] => has_system = true,
            // These tune look-ups, which ringlb times by itself.
            [
                "hold" | "timeout" | "resolve_retries" | "accepted_payload_size",
                ..,
            ] => {}
            _ => findings.note(
                &line.place,
                format!("{} is dropped", quoted(line.keyword())),
            ),
        }
    }
    if has_system && !servers.is_empty() {
        findings.note(
            &lines[0].place,
            "ringlb asks `dns.servers` instead of those in resolv.conf, not beside them",
        );
    }
    Ok(Resolvers { servers, findings })
}
