//! nginx's `stream {}`: in a whole `nginx.conf`, or in a file that is included there.

mod parser;
mod values;

mod listen;
mod map;
mod upstream;

mod server;
mod stream;

use std::collections::HashMap;

use super::findings::{Result, quoted};
use super::model::{Config, Service, is_among};
use super::source::{Loader, Source};
use parser::Directive;
use server::Stream;

/// What only the process as a whole has.
const MAIN_NO_EFFECT: &str = "daemon debug_points env error_log events load_module lock_file \
    master_process pcre_jit pid ssl_engine thread_pool timer_resolution user worker_cpu_affinity \
    worker_priority worker_processes worker_rlimit_core worker_rlimit_nofile \
    worker_shutdown_timeout working_directory";
const OTHER_PROTOCOLS: &str = "http mail rtmp";

/// Whether a line is a good sign of an nginx config.
pub fn is_typical(line: &str) -> bool {
    let code = line.split('#').next().unwrap_or_default().trim_end();
    let (name, rest) = code.split_at(code.find([' ', '\t', '{']).unwrap_or(code.len()));
    let opens_block =
        rest.contains('{') && !rest.contains(':') && !rest.contains("${") || rest.is_empty();
    let is_statement =
        is_among(name, "listen proxy_pass include allow deny") || is_among(name, MAIN_NO_EFFECT);
    (is_among(name, "stream events upstream http") && opens_block)
        || (name == "server" && rest.trim_start().starts_with('{'))
        || (is_among(name, "stream upstream map") && rest.contains('{'))
        || (is_statement && code.ends_with(';'))
}

pub fn read(sources: &[Source], loader: &Loader) -> Result<Config> {
    let files = parser::parse(sources, loader)?;
    let mut config = Config {
        program: "nginx",
        services: Vec::new(),
        reserved: Vec::new(),
        log_connections: false,
        findings: Default::default(),
    };
    let is_whole = files
        .iter()
        .flatten()
        .any(|directive| directive.name == "stream");
    let mut in_stream = Vec::new();
    for file in &files {
        let is_main = file
            .iter()
            .any(|directive| is_among(&directive.name, "stream events http"));
        for directive in file {
            match directive.name.as_str() {
                "stream" => in_stream.extend(directive.children()),
                name if is_among(name, OTHER_PROTOCOLS) => {
                    leave_out_servers(directive, &mut config)
                }
                name if is_among(name, MAIN_NO_EFFECT) => {}
                _ if !is_main || directive.block.is_some() => in_stream.push(directive),
                _ => match &directive.unread {
                    // It may hold a whole `stream {}`.
                    Some(unread) if !unread.is_pattern => {
                        let mut service =
                            Service::new("what this file holds".into(), &directive.place);
                        service.findings.block(&directive.place, &unread.reason);
                        config.services.push(service);
                    }
                    Some(unread) => config.findings.note(&directive.place, &unread.reason),
                    None => config.findings.note(
                        &directive.place,
                        format!("{} is dropped", quoted(&directive.name)),
                    ),
                },
            }
        }
    }
    if let Some(first) = in_stream.first().filter(|_| !is_whole) {
        let text = "this is a fragment; if the `stream {}` around it has settings such as `deny`, import that file instead";
        config.findings.note(&first.place, text);
    }
    let mut stream = Stream {
        budget: &loader.budget,
        is_whole,
        upstreams: HashMap::new(),
        variables: HashMap::new(),
        zones: HashMap::new(),
        settings: Vec::new(),
    };
    stream.convert(&in_stream, &mut config);
    Ok(config)
}

/// One entry for all that `http {}` or the like serves.
fn leave_out_servers(block: &Directive, config: &mut Config) {
    let name = &block.name;
    let is_status_page = |server: &Directive| {
        let is_status = |location: &Directive| location.children().any(|d| d.name == "stub_status");
        let mut locations = server
            .children()
            .filter(|d| d.name == "location")
            .peekable();
        locations.peek().is_some() && locations.all(is_status)
    };
    let mut service = Service::new(format!("`{name}`"), &block.place);
    for server in block
        .children()
        .filter(|d| d.name == "server" && !is_status_page(d))
    {
        let reason = format!(
            "ringlb does not speak {}; nginx can go on serving this beside it",
            name.to_uppercase()
        );
        service.findings.block(&server.place, reason);
    }
    match service.findings.blockers.is_empty() {
        true => config.findings.note(
            &block.place,
            format!("`{name}` is dropped; ringlb takes over only `stream`"),
        ),
        false => config.services.push(service),
    }
}
