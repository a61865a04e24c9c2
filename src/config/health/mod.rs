//! A pool's `health`. The keys that only some kinds of check have are in files of their own.

mod command;
mod database;
mod expect;
mod http;
mod tls;

use std::num::NonZeroU32;
use std::time::Duration;

pub use self::command::*;
pub use self::database::*;
pub use self::expect::*;
pub use self::http::*;
pub use self::tls::*;
use super::diagnostic::Result;
use super::key::{Key, Kind};
use super::section::{Section, section};
use super::setting::{Entries, Setting, words};
use super::table::Table;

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
            only_with("check", &CheckKind::words(|kind| !matches!(kind, CheckKind::None | CheckKind::Command)));
        /// mysql, postgres, redis: only a server in this role gets clients. The others are on standby.
        role: Option<Role>, only_with("check", &["mysql", "postgres", "redis"]);
        /// `None` is `check = "none"`.
        check: Option<Check>, flatten();
    }
    validate = Health::validate;
}

impl Health {
    fn validate(&mut self, table: &Table) -> Result<()> {
        match (&self.check, self.role) {
            (Some(Check::Database(Engine::Postgres, check)), Some(_)) if check.user.is_none() => Err(table
                .get("role")
                .fault("`role` needs `user` with check = \"postgres\"")
                .help("PostgreSQL tells its role only after a login; a user without privileges will do")),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Check {
    Tcp,
    Http(HttpCheck),
    Https(HttpCheck, TlsCheck),
    Tls(TlsCheck),
    Expect(ExpectCheck),
    Database(Engine, DatabaseCheck),
    Command(CommandCheck),
}

words! {
    enum CheckKind {
        Tcp = "tcp",
        None = "none",
        Http = "http",
        Https = "https",
        Tls = "tls",
        Expect = "expect",
        Mysql = "mysql",
        Postgres = "postgres",
        Redis = "redis",
        Command = "command",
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
            Self::Mysql | Self::Postgres | Self::Redis => DatabaseCheck::keys(),
            Self::Command => CommandCheck::keys(),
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
        let database = |engine| {
            let check = DatabaseCheck::from_table(table)?;
            check
                .validate(engine, table)
                .map(|()| Check::Database(engine, check))
        };
        Ok(Some(match CheckKind::read(&table.get("check"))? {
            CheckKind::None => return Ok(None),
            CheckKind::Tcp => Check::Tcp,
            CheckKind::Http => Check::Http(http()?),
            CheckKind::Https => Check::Https(http()?, tls()?),
            CheckKind::Tls => Check::Tls(tls()?),
            CheckKind::Expect => Check::Expect(ExpectCheck::from_table(table)?),
            CheckKind::Mysql => database(Engine::Mysql)?,
            CheckKind::Postgres => database(Engine::Postgres)?,
            CheckKind::Redis => database(Engine::Redis)?,
            CheckKind::Command => Check::Command(CommandCheck::from_table(table)?),
        }))
    }

    fn entries(&self) -> Entries {
        let (kind, mut entries) = match self {
            None => (CheckKind::None, Vec::new()),
            Some(Check::Tcp) => (CheckKind::Tcp, Vec::new()),
            Some(Check::Http(http)) => (CheckKind::Http, http.entries()),
            Some(Check::Https(http, tls)) => {
                let both = http.entries().into_iter().chain(tls.entries());
                (CheckKind::Https, both.collect())
            }
            Some(Check::Tls(tls)) => (CheckKind::Tls, tls.entries()),
            Some(Check::Expect(expect)) => (CheckKind::Expect, expect.entries()),
            Some(Check::Database(Engine::Mysql, check)) => (CheckKind::Mysql, check.entries()),
            Some(Check::Database(Engine::Postgres, check)) => {
                (CheckKind::Postgres, check.entries())
            }
            Some(Check::Database(Engine::Redis, check)) => (CheckKind::Redis, check.entries()),
            Some(Check::Command(command)) => (CheckKind::Command, command.entries()),
        };
        entries.push(("check", kind.show()));
        entries
    }
}
