//! A pool's `health`.

use std::path::Path;

use super::diagnostic::Result;
use super::table::Table;
use super::value::Value;
use super::{Check, Health, HttpCheck, TlsCheck, address};

/// The keys that only some checks use.
const USED_BY: [(&str, &[&str]); 8] = [
    ("path", &["http", "https"]),
    ("status", &["http", "https"]),
    ("host", &["http", "https", "tls"]),
    ("verify", &["https", "tls"]),
    ("ca_file", &["https", "tls"]),
    ("send", &["expect"]),
    ("expect", &["expect"]),
    ("port", &["tcp", "http", "https", "tls", "expect"]),
];

pub(super) fn read(table: &Table, folder: &Path) -> Result<Health> {
    let kind = table.get("check").word()?;
    for (key, checks) in USED_BY {
        if table.written(key).is_some() && !checks.contains(&kind) {
            let help = format!("remove it, or set check = \"{}\"", checks.join("\" or \""));
            table.refuse_unused(key, &format!("with check = \"{kind}\""), &help)?;
        }
    }
    Ok(Health {
        check: match kind {
            "none" => None,
            "http" => Some(Check::Http(http(table)?)),
            "https" => Some(Check::Https(http(table)?, tls(table, folder)?)),
            "tls" => Some(Check::Tls(tls(table, folder)?)),
            "expect" => Some(expect(table)?),
            _ => Some(Check::Tcp),
        },
        interval: table.get("interval").duration()?,
        timeout: table.get("timeout").duration()?,
        rise: table.get("rise").count()?,
        fall: table.get("fall").count()?,
        port: table.optional("port", Value::whole)?,
    })
}

fn http(table: &Table) -> Result<HttpCheck> {
    let status = table.list("status", Value::whole)?;
    if let Some(value) = table.written("status").filter(|_| status.is_empty()) {
        return Err(value
            .fault("with an empty `status` no check can pass")
            .help("leave it out to accept any 2xx or 3xx"));
    }
    Ok(HttpCheck {
        path: path(&table.get("path"))?,
        host: table.optional("host", host)?.map(|host| host.header),
        status,
    })
}

fn path(value: &Value) -> Result<String> {
    let path = value.text()?;
    if !path.starts_with('/') {
        Err(value.must_be("a path that starts with `/`"))
    } else if !path.bytes().all(|byte| byte.is_ascii_graphic()) {
        Err(value
            .must_be("ASCII without spaces")
            .help("percent-encode other characters, as in `%20`"))
    } else {
        Ok(path)
    }
}

struct Host {
    /// With its port, if it has one.
    header: String,
    server_name: String,
}

fn host(value: &Value) -> Result<Host> {
    let text = value.text()?;
    let (name, port) = match text.rsplit_once(':') {
        Some((name, port)) if address::ip(&text).is_none() && port.parse::<u16>().is_ok() => {
            (name, &text[name.len()..])
        }
        _ => (text.as_str(), ""),
    };
    let server_name = match address::ip(name) {
        Some(ip) => ip.to_string(),
        None => address::host_name(value, name)?,
    };
    let header = if server_name.contains(':') {
        format!("[{server_name}]{port}")
    } else {
        format!("{server_name}{port}")
    };
    Ok(Host {
        header,
        server_name,
    })
}

fn tls(table: &Table, folder: &Path) -> Result<TlsCheck> {
    let verify = table.get("verify").flag()?;
    if !verify {
        table.refuse_unused(
            "ca_file",
            "while certificates are not verified",
            "add verify = true",
        )?;
    }
    Ok(TlsCheck {
        host: table.optional("host", host)?.map(|host| host.server_name),
        verify,
        ca_file: table
            .optional("ca_file", Value::text)?
            .map(|path| address::file_path(&path, folder)),
    })
}

fn expect(table: &Table) -> Result<Check> {
    let value = table.get("expect");
    let expect = value.verbatim()?;
    if expect.is_empty() {
        return Err(value
            .fault("`expect` is empty")
            .help("write text that a healthy upstream answers with"));
    }
    let send = table.optional("send", Value::verbatim)?.unwrap_or_default();
    Ok(Check::Expect { send, expect })
}
