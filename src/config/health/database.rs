//! The keys of `mysql`, `postgres` and `redis` checks.

use std::path::PathBuf;

use super::tls::TlsCheck;
use crate::config::diagnostic::Result;
use crate::config::section::section;
use crate::config::setting::words;
use crate::config::table::Table;
use crate::config::value::Value;

pub const MAX_PASSWORD_BYTES: usize = 8 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Mysql,
    Postgres,
    Redis,
}

words! {
    pub enum Role {
        Primary = "primary",
        Replica = "replica",
    }
}

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct DatabaseCheck {
        /// the user to log in as.
        user: Option<String>;
        /// the password to log in with.
        password: Option<String>, read(|value| value.optional(password)), secret();
        /// a file that holds the password. Its last line end does not count.
        password_file: Option<PathBuf>;
        /// the database to use. For Redis, its number.
        database: Option<String>;
        /// check over TLS.
        tls: bool = "false";
        tls_settings: TlsCheck, flatten();
    }
}

impl DatabaseCheck {
    /// Refuses keys that contradict each other, or that do not suit `engine`.
    pub(super) fn validate(&self, engine: Engine, table: &Table) -> Result<()> {
        if self.password.is_some() {
            table.refuse_unused(
                "password_file",
                "beside `password`",
                "remove one of the two",
            );
        }
        if !self.tls {
            for key in ["host", "verify", "ca_file"] {
                table.refuse_unused(key, "without TLS", "add tls = true");
            }
        }
        match (engine, &self.user, &self.database) {
            (Engine::Mysql, None, _) => Err(table
                .get("check")
                .fault("a mysql check needs `user`")
                .help("a server blocks a host whose clients leave at the greeting; a user without privileges will do")),
            (Engine::Postgres, None, _) => {
                for key in ["password", "password_file"] {
                    table.refuse_unused(key, "without `user`", "add the user to log in as");
                }
                Ok(())
            }
            (Engine::Redis, _, Some(number)) if number.parse::<u32>().is_err() => {
                Err(table.get("database").must_be("a number for Redis"))
            }
            _ => Ok(()),
        }
    }
}

fn password(value: &Value) -> Result<String> {
    // Read as a number, 0x10 would turn into 16.
    if value.written.is_some_and(|written| !written.is_str()) {
        return Err(value.must_be("text in quotes"));
    }
    match value.verbatim()? {
        text if text.is_empty() => Err(value
            .fault("`password` is empty")
            .help("leave it out to log in without one")),
        text if text.contains('\0') || text.len() > MAX_PASSWORD_BYTES => {
            Err(value.must_be("at most 8 KiB long, and without a zero byte"))
        }
        text => Ok(text),
    }
}
