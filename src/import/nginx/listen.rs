//! A server's `listen` lines.

use super::parser::Directive;
use super::values::{self};
use crate::import::findings::{Findings, quoted, unsupported};
use crate::import::model::{ListenAddress, is_among};

const LISTEN_NO_EFFECT: &str =
    "backlog bind default_server deferred fastopen rcvbuf reuseport setfib sndbuf so_keepalive";

/// Whether its clients send a PROXY header, its addresses, and what there is to say of them.
type AddressGroup = (bool, Vec<ListenAddress>, Findings);

/// One for the plain addresses, one for those with a PROXY header, and one for each that is left out.
pub fn groups(block: &Directive) -> Vec<AddressGroup> {
    let mut groups: Vec<AddressGroup> =
        vec![Default::default(), (true, Vec::new(), Findings::default())];
    for listen in block
        .children()
        .filter(|d| d.name == "listen" && !d.arguments.is_empty())
    {
        let (words, mut findings) = (listen.words(), Findings::default());
        let options = &words[2..];
        let address = values::listening(words[1], !options.contains(&"ipv6only=off"));
        // UDP has ports of its own, so it overlaps nothing.
        let address = findings
            .check(&listen.place, address)
            .filter(|_| !options.contains(&"udp"));
        for option in options {
            let outcome = match option.split('=').next().unwrap_or_default() {
                "udp" => Err("ringlb carries no UDP".into()),
                "ssl" => Err("`ssl` ends TLS here, and ringlb only passes it through".into()),
                name if name == "proxy_protocol"
                    || name == "ipv6only"
                    || is_among(name, LISTEN_NO_EFFECT) =>
                {
                    Ok(())
                }
                name if name.starts_with("proxy_") || is_among(name, "allow deny listen") => {
                    findings.block(
                        &listen.place,
                        format!("a `;` is missing before {}", quoted(name)),
                    );
                    break;
                }
                name => unsupported(name),
            };
            findings.check(&listen.place, outcome);
        }
        let has_header = options.contains(&"proxy_protocol");
        if !findings.blockers.is_empty() {
            groups.push((has_header, Vec::from_iter(address), findings));
            continue;
        }
        let (_, addresses, findings) = &mut groups[usize::from(has_header)];
        match &address {
            Some(ListenAddress::Unix(_)) => findings.note(
                &listen.place,
                "nginx opens this socket to every user, and ringlb as far as its umask allows",
            ),
            Some(_) if words[1].starts_with("localhost") => {
                findings.note(&listen.place, "`localhost` is taken as 127.0.0.1 only")
            }
            _ => {}
        }
        addresses.extend(address);
    }
    groups
        .retain(|(_, addresses, findings)| !addresses.is_empty() || !findings.blockers.is_empty());
    if groups.is_empty() {
        groups.push(Default::default());
        groups[0].2.block(&block.place, "it has no `listen`");
    }
    groups
}
