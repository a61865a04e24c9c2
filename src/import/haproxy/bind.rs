//! A frontend's `bind` lines.

use super::address;
use super::backend::Caller;
use super::lexer::Line;
use super::sections::{Proxy, Sections};
use super::values::limit;
use crate::import::findings::{Findings, Result, unsupported};
use crate::import::model::{ListenAddress, is_among};

const BIND_FLAGS_WITHOUT_EFFECT: &str = "defer-accept tfo v4v6 v6only";
const BIND_VALUES_WITHOUT_EFFECT: &str =
    "alpn backlog guid-prefix id mss name nice npn process shards tcp-ut thread";

/// The addresses that have the same options.
#[derive(Default)]
pub struct Bind {
    pub addresses: Vec<ListenAddress>,
    pub options: BindOptions,
    pub findings: Findings,
}

#[derive(Default, PartialEq)]
pub struct BindOptions {
    pub accepts_proxy: bool,
    pub freebind: bool,
    pub max_connections: Option<u32>,
}

pub fn caller(binds: &[Bind]) -> Caller {
    let addresses = Vec::from_iter(binds.iter().flat_map(|bind| &bind.addresses));
    let bound = addresses.iter().find_map(|address| match address {
        ListenAddress::Tcp(ip, ports) => {
            Some((ip.map_or("::".into(), |ip| ip.to_string()), *ports.start()))
        }
        _ => None,
    });
    let is_only = |port: &u16| {
        let is_same = |address: &&ListenAddress| matches!(address, ListenAddress::Tcp(_, ports) if *ports == (*port..=*port));
        addresses.iter().all(is_same) && !binds.iter().any(|bind| bind.options.accepts_proxy)
    };
    Caller {
        only_port: bound.as_ref().map(|(_, port)| *port).filter(is_only),
        bound,
        ..Caller::default()
    }
}

pub fn binds(sections: &Sections, proxy: &Proxy) -> Vec<Bind> {
    let own = proxy.own.iter().filter(|line| line.keyword() == "bind");
    let mut binds: Vec<Bind> = Vec::new();
    for (line, at) in proxy
        .old_bind
        .map(|line| (line, 2))
        .into_iter()
        .chain(own.map(|line| (line, 1)))
    {
        let mut bind = Bind::default();
        let outcome = bind.read(line, at, sections);
        bind.findings.check(&line.place, outcome);
        let is_alike = |other: &&mut Bind| {
            other.options == bind.options
                && other.findings.blockers.is_empty()
                && bind.findings.blockers.is_empty()
        };
        // Only the latest few, so that thousands of lines that all differ stay cheap.
        match binds.iter_mut().rev().take(16).find(is_alike) {
            Some(other) => {
                other.addresses.extend(bind.addresses);
                other.findings.add(&bind.findings);
            }
            None => binds.push(bind),
        }
    }
    binds
}

impl Bind {
    /// `at` is the position of its addresses.
    fn read(&mut self, line: &Line, at: usize, sections: &Sections) -> Result {
        let (all, place) = (line.values(), &line.place);
        let word = line.words.get(at).ok_or("`bind` has no address")?;
        let mut words = &all[at + 1..];
        self.addresses =
            address::listening(word, words.contains(&"v6only"), place, &mut self.findings);
        for address in &mut self.addresses {
            if let ListenAddress::Unix(path) = address {
                path.insert_str(0, sections.global.unix_prefix);
            }
        }
        if words.contains(&"ssl") {
            return Err("`ssl` ends TLS here, and ringlb only passes it through".into());
        }
        line.settle(|position| position == at, &mut self.findings)?;
        while let [name, rest @ ..] = words {
            words = rest;
            match *name {
                "accept-proxy" => self.options.accepts_proxy = true,
                "transparent" => {
                    self.options.freebind = true;
                    self.findings.note(place, "ringlb binds an address that the machine lacks, but takes no traffic that TPROXY diverts");
                }
                "interface" => {
                    return Err(
                        "ringlb cannot listen on one interface only; bind to its address".into(),
                    );
                }
                _ if is_among(name, BIND_FLAGS_WITHOUT_EFFECT) => {}
                _ => match (*name, words.split_off_first()) {
                    ("maxconn", Some(value)) => self.options.max_connections = limit(value)?,
                    ("mode" | "user" | "group" | "uid" | "gid", Some(_)) => {
                        return Err("ringlb cannot set a socket's owner or mode; guard it by its folder, and drop this option".into());
                    }
                    (_, Some(_)) if is_among(name, BIND_VALUES_WITHOUT_EFFECT) => {}
                    _ => return unsupported(name),
                },
            }
        }
        Ok(())
    }
}
