//! Who may read the HTTP endpoints: `admin.hosts` and `admin.password_file`.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::config::Admin;
use crate::control::Unusable;
use crate::net::small_file;

pub struct HttpAccess {
    hosts: Option<Vec<String>>,
    /// Digests have one length, so comparing them does not give away the password's.
    password_digest: Option<[u8; 32]>,
}

impl HttpAccess {
    /// Reads the password file.
    pub fn new(admin: &Admin) -> Result<Self, Unusable> {
        let digest = |path: &Path| match read_password(path) {
            Ok(password) => Ok(Sha256::digest(password).into()),
            Err(reason) => Err(Unusable {
                setting: vec!["admin".into(), "password_file".into()],
                reason: format!("cannot use password_file {}: {reason}", path.display()),
            }),
        };
        Ok(Self {
            hosts: admin.hosts.clone(),
            password_digest: admin.password_file.as_deref().map(digest).transpose()?,
        })
    }

    /// `host` is a request's, with or without a port. Another site can point a name of its own at
    /// this port and read the answers in a visitor's browser. It cannot do that with an address.
    pub fn answers_to(&self, host: &str) -> bool {
        let Some(hosts) = &self.hosts else {
            return true;
        };
        let name = match host.rsplit_once(':') {
            Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
            _ => host,
        };
        if let Some(inner) = name.strip_prefix('[').and_then(|n| n.strip_suffix(']')) {
            let without_zone = inner.split_once('%').map_or(inner, |(ip, _)| ip);
            return without_zone.parse::<Ipv6Addr>().is_ok();
        }
        let name = name.strip_suffix('.').unwrap_or(name);
        let mut known = hosts.iter().map(String::as_str).chain(["localhost", ""]);
        name.parse::<Ipv4Addr>().is_ok() || known.any(|known| known.eq_ignore_ascii_case(name))
    }

    pub fn accepts(&self, password: Option<&[u8]>) -> bool {
        let Some(expected) = &self.password_digest else {
            return true;
        };
        password.is_some_and(|password| expected[..].ct_eq(&Sha256::digest(password)).into())
    }
}

/// For a password that is valid, but hardly as it was meant.
pub fn password_warning(admin: &Admin) -> Option<&'static str> {
    let password = read_password(admin.password_file.as_deref()?).ok()?;
    (password.last()?.is_ascii_whitespace())
        .then_some("the password in admin.password_file ends in a space or tab, which counts")
}

/// Refuses a password that nobody could type into a browser. Blank lines may follow it.
fn read_password(path: &Path) -> Result<Vec<u8>, String> {
    let content = small_file::read_password(path)?;
    let text = content.strip_prefix("\u{feff}".as_bytes());
    let mut lines = (text.unwrap_or(&content)).split(|byte| matches!(byte, b'\r' | b'\n'));
    match lines.next().unwrap_or_default() {
        _ if lines.any(|line| !line.trim_ascii().is_empty()) => {
            Err("it has several lines, and must hold the password alone".into())
        }
        [] => Err("it is empty".into()),
        password => Ok(password.to_vec()),
    }
}
