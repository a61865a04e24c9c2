//! The keys of checks that use TLS.

use std::path::PathBuf;

use crate::config::address;
use crate::config::diagnostic::Result;
use crate::config::section::section;
use crate::config::table::Table;
use crate::config::value::Value;

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct TlsCheck {
        /// the TLS server name.
        host: Option<String>, read(|value| Ok(value.optional(host)?.map(|host| host.server_name)));
        /// verify the upstream's certificate.
        verify: bool = "false";
        /// PEM certificates to trust instead of the system's.
        ca_file: Option<PathBuf>;
    }
    validate = TlsCheck::validate;
}

impl TlsCheck {
    fn validate(&mut self, table: &Table) -> Result<()> {
        if !self.verify {
            let when = "while certificates are not verified";
            table.refuse_unused("ca_file", when, "add verify = true");
        }
        Ok(())
    }
}

pub(super) struct Host {
    /// With its port, if it has one.
    pub header: String,
    server_name: String,
}

pub(super) fn host(value: &Value) -> Result<Host> {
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
