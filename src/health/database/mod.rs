//! Checks that speak a database's protocol. Each logs in, asks what it needs, and says goodbye.

mod mysql;
mod postgres;
mod redis;

use std::path::Path;

use super::channel::Channel;
use super::dial::Dialer;
use super::failure::{Failure, SetupError};
use super::secrets::Secrets;
use super::tls::Tls;
use crate::config::{DatabaseCheck, Engine, Role};
use crate::net::small_file;

pub struct Database {
    engine: Engine,
    login: Login,
    role: Option<Role>,
    tls: Option<Tls>,
    secrets: Secrets,
}

#[derive(Default)]
struct Login {
    user: Option<String>,
    password: Option<Vec<u8>>,
    database: Option<String>,
}

impl Database {
    pub fn new(
        engine: Engine,
        check: &DatabaseCheck,
        role: Option<Role>,
    ) -> Result<Self, SetupError> {
        let password = match &check.password_file {
            Some(path) => Some(read_password(path)?),
            None => check.password.clone().map(String::into_bytes),
        };
        let mut secrets = Secrets::default();
        secrets.add(password.as_deref().unwrap_or_default());
        Ok(Self {
            engine,
            login: Login {
                user: check.user.clone(),
                password,
                database: check.database.clone(),
            },
            role,
            tls: check
                .tls
                .then(|| Tls::new(&check.tls_settings, None))
                .transpose()?,
            secrets,
        })
    }

    pub async fn check(&self, dialer: Dialer<'_>) -> Result<(), Failure> {
        match self.engine {
            Engine::Mysql => mysql::check(self, dialer).await,
            Engine::Postgres => postgres::check(self, dialer).await,
            Engine::Redis => redis::check(self, dialer).await,
        }
    }

    fn expect_role(&self, is_primary: bool) -> Result<(), Failure> {
        match (self.role, is_primary) {
            (Some(Role::Primary), false) | (Some(Role::Replica), true) => Err(Failure::OtherRole),
            _ => Ok(()),
        }
    }

    /// The server's own words for why it is not ready.
    fn refused(&self, message: &[u8]) -> Failure {
        Failure::Unhealthy(self.secrets.message(message))
    }

    fn login_refused(&self, message: &[u8]) -> Failure {
        let cause = match self.login.password {
            Some(_) => "wrong password or user",
            None => "missing password, or wrong user",
        };
        self.refused(message)
            .reword(|words| format!("{cause}: {words}"))
    }

    /// `bytes` are not the protocol's.
    fn garbled(&self, bytes: &[u8]) -> Failure {
        let name = match self.engine {
            Engine::Mysql => "MySQL",
            Engine::Postgres => "PostgreSQL",
            Engine::Redis => "Redis",
        };
        Failure::NoAnswer(format!("not {name}: {}", self.secrets.excerpt(bytes)))
    }

    /// Waits for a message of `length` bytes, which no sound server makes longer than the limit.
    async fn receive(&self, channel: &mut Channel, length: usize) -> Result<(), Failure> {
        if length > channel.limit {
            return Err(self.garbled(&channel.received));
        }
        channel.receive_at_least(length).await
    }
}

fn no_tls() -> Failure {
    Failure::Unhealthy("the server does not offer TLS".into())
}

fn read_password(path: &Path) -> Result<Vec<u8>, SetupError> {
    small_file::read_password(path).map_err(|reason| SetupError {
        setting: "health.password_file",
        reason: format!("cannot use password_file {}: {reason}", path.display()),
    })
}
