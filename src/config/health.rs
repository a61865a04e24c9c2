//! A pool's `health`.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use super::address;
use super::diagnostic::Result;
use super::key::{Key, Kind};
use super::section::{Section, section};
use super::setting::{Entries, Setting, Shown, words};
use super::table::Table;
use super::value::Value;

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct Health {
        /// Time between two checks of one upstream.
        interval: Duration = "2s";
        /// How long one check may take.
        timeout: Duration = "1s";
        /// How many checks in a row must pass to bring an upstream back.
        rise: NonZeroU32 = "2";
        /// How many failures in a row eject an upstream.
        fall: NonZeroU32 = "3";
        /// Check this port instead of the upstream's own.
        port: Option<u16>, kind(Kind::Whole(1, 65535)),
            only_with("check", &CheckKind::words(|kind| kind != CheckKind::None));
        /// Open each check with the pool's PROXY header, if it has one.
        send_proxy: bool = "true",
            only_with("check", &CheckKind::words(|kind| kind != CheckKind::None));
        /// `None` is `check = "none"`.
        check: Option<Check>, flatten();
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Check {
    Tcp,
    Http(HttpCheck),
    Https(HttpCheck, TlsCheck),
    Tls(TlsCheck),
    Expect { send: String, expect: String },
}

words! {
    enum CheckKind {
        Tcp = "tcp",
        None = "none",
        Http = "http",
        Https = "https",
        Tls = "tls",
        Expect = "expect",
    }
}

impl CheckKind {
    /// The keys that this kind of check has, besides those of [`Health`].
    fn keys(self) -> Vec<Key> {
        match self {
            Self::Tcp | Self::None => Vec::new(),
            Self::Http => HttpCheck::keys(),
            Self::Https => [HttpCheck::keys(), TlsCheck::keys()].concat(),
            Self::Tls => TlsCheck::keys(),
            Self::Expect => ExpectCheck::keys(),
        }
    }

    /// The words of the kinds that `wanted` selects.
    fn words(wanted: impl Fn(Self) -> bool) -> Vec<&'static str> {
        let kinds = Self::ALL.iter().copied().filter(|kind| wanted(*kind));
        kinds.map(Self::name).collect()
    }
}

/// A check is written as the key `check`, and the keys of its kind.
impl Section for Option<Check> {
    fn keys() -> Vec<Key> {
        let mut keys = vec![Key {
            default: Some(CheckKind::Tcp.name()),
            first: true,
            ..Key::new("check", CheckKind::kind(), "The kind of check.")
        }];
        // Kinds may share a key. Its first declaration describes it.
        for key in CheckKind::ALL.iter().flat_map(|kind| kind.keys()) {
            let is_same = |other: &Key| other.name == key.name;
            if !keys.iter().any(is_same) {
                let users = CheckKind::words(|kind| kind.keys().iter().any(is_same));
                keys.push(Key {
                    description: format!("{}: {}", users.join(", "), key.description),
                    only_with: Some(("check", users)),
                    ..key
                });
            }
        }
        keys
    }

    fn from_table(table: &Table) -> Result<Self> {
        let http = || HttpCheck::from_table(table);
        let tls = || TlsCheck::from_table(table);
        Ok(Some(match CheckKind::read(&table.get("check"))? {
            CheckKind::None => return Ok(None),
            CheckKind::Tcp => Check::Tcp,
            CheckKind::Http => Check::Http(http()?),
            CheckKind::Https => Check::Https(http()?, tls()?),
            CheckKind::Tls => Check::Tls(tls()?),
            CheckKind::Expect => {
                let ExpectCheck { send, expect } = ExpectCheck::from_table(table)?;
                Check::Expect { send, expect }
            }
        }))
    }

    fn entries(&self) -> Entries {
        let (kind, mut entries) = match self.clone() {
            None => (CheckKind::None, Vec::new()),
            Some(Check::Tcp) => (CheckKind::Tcp, Vec::new()),
            Some(Check::Http(http)) => (CheckKind::Http, http.entries()),
            Some(Check::Https(http, tls)) => {
                let both = http.entries().into_iter().chain(tls.entries());
                (CheckKind::Https, both.collect())
            }
            Some(Check::Tls(tls)) => (CheckKind::Tls, tls.entries()),
            Some(Check::Expect { send, expect }) => {
                (CheckKind::Expect, ExpectCheck { send, expect }.entries())
            }
        };
        entries.push(("check", kind.show()));
        entries
    }
}

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct HttpCheck {
        /// the path to GET.
        path: String = "/", read(path);
        /// the Host header and the TLS server name.
        host: Option<String>, read(|value| Ok(value.optional(host)?.map(|host| host.header)));
        /// the status codes that pass. By default, any 2xx or 3xx.
        status: Vec<u16>, kind(Kind::list(Kind::Whole(100, 599))), read(status);
    }
}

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
            table.refuse_unused("ca_file", when, "add verify = true")?;
        }
        Ok(())
    }
}

section! {
    struct ExpectCheck {
        /// text to send after connecting.
        send: String, read(|value| value.verbatim()), default_from(|_| Ok(String::new())), secret();
        /// text that the answer must contain.
        expect: String, read(expected_text), show(Shown::quoted);
    }
}

fn status(value: &Value) -> Result<Vec<u16>> {
    let codes = Vec::read(value)?;
    if value.is_written() && codes.is_empty() {
        return Err(value
            .fault("with an empty `status` no check can pass")
            .help("leave it out to accept any 2xx or 3xx"));
    }
    Ok(codes)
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

fn expected_text(value: &Value) -> Result<String> {
    let text = value.verbatim()?;
    if text.is_empty() {
        return Err(value
            .fault("`expect` is empty")
            .help("write text that a healthy upstream answers with"));
    }
    Ok(text)
}
