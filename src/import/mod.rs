//! From an HAProxy or nginx config to the text of an `lb.toml`.
//!
//! `haproxy` and `nginx` read their files into a `model::Service` for each listener, whose rules
//! are still in the source's order. `routes` turns those into ringlb's unordered ones, `assemble`
//! leaves out what cannot be kept, and `render` writes the rest. Whatever is not understood blocks
//! its listener, so that a gap in this module never becomes a hole in the output.

// What both readers are built from.
mod findings;
mod model;
mod networks;
mod regex;
mod rules;
mod source;

mod haproxy;
mod nginx;

// From services to text.
mod assemble;
mod render;
mod routes;

use std::path::PathBuf;

use source::{Loader, Source};

pub use source::Machine;

pub struct Imported {
    pub toml: String,
    /// Each is one printable line, which starts with `file:line`.
    pub notes: Vec<String>,
    /// Why listeners were left out, in the same form.
    pub reasons: Vec<String>,
    pub converted: usize,
    pub left_out: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
    HAProxy,
    Nginx,
}

/// Converts `paths` as one config. An error is one printable line.
pub fn convert(paths: &[PathBuf], machine: &dyn Machine) -> Result<Imported, String> {
    let loader = Loader::new(machine);
    let converted = read(paths, &loader).map(|config| assemble::assemble(config, &loader.budget));
    converted.map_err(|error| crate::wire::text::printable(&error).into_owned())
}

fn read(paths: &[PathBuf], loader: &Loader) -> Result<model::Config, String> {
    let (mut sources, mut format) = (Vec::<Source>::new(), None);
    for path in paths {
        let source = loader.load(path)?;
        if source.code_lines().next().is_none() {
            continue;
        }
        let own = detect(&source)?;
        if *format.get_or_insert(own) != own {
            let (first, second) = (&sources[0].name, &source.name);
            return Err(format!(
                "one of {first} and {second} is for HAProxy and the other for nginx; import them separately"
            ));
        }
        sources.push(source);
    }
    let config = match format {
        Some(Format::HAProxy) => haproxy::read(&sources, loader)?,
        Some(Format::Nginx) => nginx::read(&sources, loader)?,
        None => return Err("there is nothing but comments and empty lines to import".into()),
    };
    if config.services.is_empty() {
        let found = config.findings.notes.iter().take(5);
        let found: String = found.map(|note| format!("; {note}")).collect();
        return Err(format!(
            "{} has no listener that carries TCP traffic{found}",
            sources[0].name
        ));
    }
    Ok(config)
}

fn detect(source: &Source) -> Result<Format, String> {
    let any_line = |test: fn(&str) -> bool| source.code_lines().any(test);
    let first = source.code_lines().next().unwrap_or_default();
    // An nginx fragment may start with `listen`, and its `;` may be on another line.
    if haproxy::starts_section(first) {
        Ok(Format::HAProxy)
    } else if any_line(nginx::is_typical) {
        Ok(Format::Nginx)
    } else if any_line(haproxy::starts_section) {
        Ok(Format::HAProxy)
    } else if any_line(|line| line.starts_with("[[listener]]")) {
        Err(format!("{} is an lb.toml already", source.name))
    } else {
        Err(format!(
            "{} is neither an HAProxy nor an nginx config: it has no `frontend`, `backend` or \
             `listen` section, and no `stream`, `server` or `upstream` block",
            source.name
        ))
    }
}
