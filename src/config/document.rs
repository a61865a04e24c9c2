//! The file as a whole, and its top-level settings.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use toml::de::{DeTable, DeValue};
use tracing::level_filters::LevelFilter;

use super::diagnostic::{Fault, Result, quoted};
use super::sockets::OwnSockets;
use super::table::Table;
use super::value::{Value, is_space};
use super::{Admin, Config, Dns, Log, LogFormat, Timeout, address, keys, listener, pool};

pub(super) fn read(text: &str, folder: &Path) -> Result<Config> {
    let document = DeTable::parse(text).map_err(|error| syntax_fault(text, &error))?;
    let top = Table::new(document.get_ref(), keys::TOP, None)?;
    let pool_tables = top.get("pool").named_tables()?;
    let pool_names: Vec<&str> = pool_tables.iter().map(|(name, _)| name.as_str()).collect();

    let mut own = OwnSockets::default();
    let listeners = listener::read_all(&top, &pool_names, &mut own, folder)?;
    if listeners.is_empty() {
        let problem = if document.get_ref().is_empty() {
            "the file is empty"
        } else {
            "there is no listener"
        };
        return Err(top
            .fault(problem)
            .help("add a [[listener]] with an `address` and a `pool`"));
    }
    let pools = pool::read_all(&pool_tables, &own, folder)?;

    Ok(Config {
        workers: top
            .optional("workers", Value::whole)?
            .and_then(NonZeroUsize::new),
        shutdown_timeout: top.get("shutdown_timeout").timeout_or_zero()?,
        shutdown_delay: top
            .get("shutdown_delay")
            .timeout_or_zero()?
            .unwrap_or_default(),
        keepalive: keepalive(&top.get("keepalive"))?,
        log: log(&top.table("log")?)?,
        admin: admin(&top.table("admin")?, &mut own, folder)?,
        dns: Dns {
            servers: top.table("dns")?.list("servers", address::name_server)?,
        },
        listeners,
        pools,
    })
}

/// Where the setting at `keys` is written, or else the nearest table around it.
pub(super) fn locate<'a>(
    text: &str,
    mut keys: impl Iterator<Item = &'a str>,
) -> Option<Range<usize>> {
    let document = DeTable::parse(text).ok()?;
    let mut found = document.get_ref().get(keys.next()?)?;
    for key in keys {
        let inner = match found.get_ref() {
            DeValue::Table(table) => table.get(key),
            DeValue::Array(list) => key.parse().ok().and_then(|index: usize| list.get(index)),
            _ => None,
        };
        // A list of one may be written as its item, so a step can be missing.
        found = inner.unwrap_or(found);
    }
    Some(found.span())
}

/// The kernel counts it in seconds, up to 32767.
fn keepalive(value: &Value) -> Result<Timeout> {
    let possible = Duration::from_secs(1)..=Duration::from_secs(9 * 60 * 60);
    match value.timeout()? {
        Some(time) if !possible.contains(&time) => Err(value.must_be("from 1s to 9h, or \"off\"")),
        time => Ok(time),
    }
}

fn log(table: &Table) -> Result<Log> {
    Ok(Log {
        level: table
            .get("level")
            .word()?
            .parse()
            .unwrap_or(LevelFilter::INFO),
        format: match table.get("format").word()? {
            "json" => LogFormat::Json,
            _ => LogFormat::Text,
        },
        connections: table.get("connections").flag()?,
    })
}

fn admin(table: &Table, own: &mut OwnSockets, folder: &Path) -> Result<Admin> {
    use super::ListenAddress::{Ip, Unix};
    Ok(Admin {
        address: table.optional("address", |value| {
            let address = address::bind_address(value)?;
            own.claim(value, &Ip(address))?;
            Ok(address)
        })?,
        socket: table.optional("socket", |value| {
            let text = value.text()?;
            let path =
                address::socket_path(value, address::after_unix(&text).unwrap_or(&text), folder)?;
            own.claim(value, &Unix(path.clone()))?;
            Ok(path)
        })?,
    })
}

/// TOML's own complaint, with the likely cause where the line shows one.
fn syntax_fault(text: &str, error: &toml::de::Error) -> Fault {
    let span = error.span().unwrap_or(0..0);
    let (before, rest) = text.split_at(text.floor_char_boundary(span.start));
    let marked = &rest[..rest.floor_char_boundary(span.len())];
    let line_start = before.rfind('\n').map_or(0, |end| end + 1);
    let line = text[line_start..].lines().next().unwrap_or_default();
    let code = line
        .split('#')
        .next()
        .unwrap_or_default()
        .trim_matches([' ', '\t']);
    let assigned = code.split_once('=').map(|(_, value)| value.trim());

    let problem = match error.message() {
        "duplicate key" => format!("duplicate key {}", quoted(marked)),
        message => format!(
            "invalid TOML: {}",
            message.chars().take(200).collect::<String>()
        ),
    };
    let fault = Fault::new(Some(span), problem);
    if code.contains(['“', '”', '„', '‘', '’']) {
        fault.help("this line has curly quotes: write straight ones (\")")
    } else if code.contains(char::REPLACEMENT_CHARACTER) {
        fault.help("this line is not valid UTF-8: save the file as UTF-8")
    } else if let Some(c) = code
        .chars()
        .find(|&c| !matches!(c, ' ' | '\t') && (is_space(c) || c.is_control()))
    {
        fault.help(format!(
            "this line holds the invisible character U+{:04X}: replace it with a plain space",
            u32::from(c)
        ))
    } else if code.starts_with("```") {
        fault.help("this is a Markdown code fence: remove it, and the one that closes it")
    } else if code.starts_with("<<<<<<<") {
        fault.help("this is the mark of a merge conflict: resolve it")
    } else if code.starts_with("//") || code.starts_with(';') {
        fault.help("a comment starts with `#`")
    } else if code == "[listener]" {
        fault.help("start each listener with [[listener]], in double brackets")
    } else if assigned
        .is_some_and(|value| !value.is_empty() && !value.contains(['"', '\'', '[', '{']))
        && error.message() != "duplicate key"
    {
        fault.help("addresses, durations and other text go in quotes; true, false and numbers such as 1.5 do not")
    } else {
        fault
    }
}
