//! HAProxy's `haproxy.cfg`, from version 1.4 on.

mod lexer;

mod address;
mod keywords;
mod sections;
mod values;

mod acl;
mod filters;

mod check;
mod http_check;
mod redis_check;
mod server;
mod tcp_check;

mod backend;
mod bind;
mod frontend;

use std::collections::HashSet;

use super::findings::Result;
use super::model::Config;
use super::source::{Loader, Source};
use sections::{Kind, Sections};

pub use sections::starts_section;

pub fn read(sources: &[Source], loader: &Loader) -> Result<Config> {
    let lines = lexer::lines(sources, loader)?;
    let (sections, findings) = Sections::read(&lines, sources[0].folder(), loader)?;
    let mut config = Config {
        program: "HAProxy",
        services: Vec::new(),
        reserved: Vec::new(),
        log_connections: false,
        findings,
    };
    let mut used = HashSet::new();
    for proxy in sections.proxies.iter().filter(|p| p.kind != Kind::Backend) {
        frontend::convert(&sections, proxy, &mut config, &mut used);
    }
    for proxy in sections.proxies.iter().filter(|p| p.kind == Kind::Backend) {
        if !used.contains(proxy.name) {
            let text = format!(
                "{} is dropped: no rule that was converted leads to it",
                proxy.title()
            );
            config.findings.note(proxy.place, text);
        }
    }
    Ok(config)
}
