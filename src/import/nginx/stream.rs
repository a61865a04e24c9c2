//! `stream {}`: its upstreams, variables and servers.

use super::server::{Server, Stream};
use std::collections::HashSet;

use super::parser::Directive;
use super::values::variable;
use crate::import::findings::quoted;
use crate::import::model::Config;

impl<'a> Stream<'a> {
    pub fn convert(&mut self, directives: &[&'a Directive], config: &mut Config) {
        let mut servers = Vec::new();
        for &directive in directives {
            match directive.words()[..] {
                ["server"] => servers.push(directive),
                ["upstream", name] => {
                    _ = self.upstreams.insert(name.to_ascii_lowercase(), directive)
                }
                ["map" | "geo" | "split_clients", .., name] => self
                    .variables
                    .extend(variable(name).map(|name| (name, directive))),
                ["limit_conn_zone", key, zone] => {
                    let name = zone.trim_start_matches("zone=").split(':').next();
                    self.zones.extend(name.map(|name| (name, key)));
                }
                // An `include` that was not read may hold a `deny`, so it leaves out every server.
                _ => self.settings.push(directive),
            }
        }
        if servers.is_empty() {
            for (place, unread) in self
                .settings
                .iter()
                .filter_map(|d| Some((&d.place, d.unread.as_ref()?)))
            {
                config.findings.note(place, &unread.reason);
            }
        }
        let mut used = HashSet::new();
        for block in servers {
            let mut server = Server::new(self, block, &mut used);
            config.log_connections |= server.read(block);
            config.services.extend(server.services(block));
        }
        for (name, block) in self
            .upstreams
            .iter()
            .filter(|(name, _)| !used.contains(*name))
        {
            let text = format!(
                "upstream {} is dropped: no rule that was converted leads to it",
                quoted(name)
            );
            config.findings.note(&block.place, text);
        }
    }
}
