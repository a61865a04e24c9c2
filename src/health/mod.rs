//! One probe of one address. When to probe, and what follows from it, is decided elsewhere.
//!
//! Each kind of check has a file with a `check` function, which gets a `Dialer`.

mod channel;
mod command;
mod confirm;
mod database;
mod dial;
mod expect;
mod failure;
mod handshake;
mod http;
mod reason;
mod secrets;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use self::command::Command;
use self::database::Database;
use self::dial::Dialer;
use self::expect::Expect;
pub use self::failure::SetupError;
use self::failure::{Deadline, Failure};
use self::http::Http;
use self::tls::Tls;
use crate::config::{self, Check, Endpoint, Health, ProxyVersion, Source};
pub use crate::control::{ServiceTest, Target, Verdict};
use crate::net::outbound::Origin;

/// A pool's check, ready to run against any of its upstreams.
#[derive(Clone)]
pub struct Checker(Arc<Settings>);

struct Settings {
    probe: Probe,
    port: Option<u16>,
    timeout: Duration,
    origin: Origin,
    /// What clients' connections open with.
    send_proxy: Option<ProxyVersion>,
    checks_send_proxy: bool,
}

/// A [`Check`] with its files read.
enum Probe {
    Tcp,
    Tls(Tls),
    Http(Http),
    Expect(Expect),
    Database(Database),
    Command(Command),
}

impl Checker {
    /// Reads the files that the check names.
    pub fn new(pool: &config::Pool) -> Result<Self, SetupError> {
        Ok(Self(Arc::new(Settings {
            probe: Probe::new(&pool.health)?,
            port: pool.health.port,
            timeout: pool.health.timeout,
            origin: match pool.policy.source {
                Source::Address(ip) => Origin::Own(ip),
                Source::System | Source::Client => Origin::System,
            },
            send_proxy: pool.policy.send_proxy,
            checks_send_proxy: pool.health.send_proxy,
        })))
    }

    /// Runs the pool's check.
    pub async fn check(&self, target: &Target) -> Verdict {
        let Probe::Database(_) = self.0.probe else {
            return self.run_check(target).await;
        };
        // A database logs a client that leaves halfway, so this goes on if the caller loses interest.
        let (checker, target) = (self.clone(), target.clone());
        let task = tokio::spawn(async move { checker.run_check(&target).await });
        task.await
            .unwrap_or_else(|error| Verdict::Inconclusive(error.to_string()))
    }

    async fn run_check(&self, target: &Target) -> Verdict {
        let mut endpoint = target.endpoint.clone();
        let port = target.health_port.or(self.0.port);
        if let (Endpoint::Tcp(address) | Endpoint::Scoped(address, _), Some(port)) =
            (&mut endpoint, port)
        {
            address.set_port(port);
        }
        let dialer = Dialer {
            endpoint: &endpoint,
            send_proxy: self.0.send_proxy.filter(|_| self.0.checks_send_proxy),
            ..self.dialer(target)
        };
        let header_is_suspect = dialer.send_proxy.is_some() && endpoint != target.endpoint;
        match self.0.probe.run(target, dialer).await {
            Err(Failure::NoAnswer(reason)) if header_is_suspect => Verdict::Failed(format!(
                "{reason}; if this port takes no PROXY header, set health.send_proxy = false"
            )),
            outcome => verdict(outcome),
        }
    }

    /// A plain TCP check of the port that clients use.
    pub async fn connect(&self, target: &Target) -> Verdict {
        verdict(self.dialer(target).is_listening().await)
    }

    /// Tells whether the port that clients use is served. The application sees this probe, so it
    /// is for suspects only. It takes at most twice the check's `timeout`.
    pub async fn confirm(&self, target: &Target, test: &ServiceTest) -> Verdict {
        verdict(Box::pin(confirm::run(test, self.dialer(target))).await)
    }

    /// Connects as a client's connection would.
    fn dialer<'a>(&self, target: &'a Target) -> Dialer<'a> {
        Dialer {
            endpoint: &target.endpoint,
            host: target.host.as_deref(),
            origin: self.0.origin,
            send_proxy: self.0.send_proxy,
            deadline: Deadline::after(self.0.timeout),
        }
    }
}

fn verdict(outcome: Result<(), Failure>) -> Verdict {
    match outcome {
        Ok(()) => Verdict::Passed,
        Err(Failure::OtherRole) => Verdict::Standby,
        Err(Failure::Local(reason)) => Verdict::Inconclusive(reason),
        Err(Failure::Unhealthy(reason) | Failure::NoAnswer(reason)) => Verdict::Failed(reason),
    }
}

impl Probe {
    fn new(health: &Health) -> Result<Self, SetupError> {
        Ok(match &health.check {
            None | Some(Check::Tcp) => Self::Tcp,
            Some(Check::Tls(tls)) => Self::Tls(Tls::new(tls, None)?),
            Some(Check::Http(http)) => Self::Http(Http::new(http, None)),
            Some(Check::Https(http, tls)) => {
                Self::Http(Http::new(http, Some(Tls::new(tls, Some(b"http/1.1"))?)))
            }
            Some(Check::Expect(expect)) => Self::Expect(Expect::new(expect)),
            Some(Check::Database(engine, check)) => {
                Self::Database(Database::new(*engine, check, health.role)?)
            }
            Some(Check::Command(check)) => Self::Command(Command::new(&check.command)),
        })
    }

    /// The larger checks are boxed, so that thousands of plain ones stay small.
    async fn run(&self, target: &Target, dialer: Dialer<'_>) -> Result<(), Failure> {
        match self {
            Self::Tcp => dialer.is_listening().await,
            Self::Tls(tls) => Box::pin(handshake::check(tls, dialer)).await,
            Self::Http(http) => Box::pin(http.check(dialer)).await,
            Self::Expect(expect) => Box::pin(expect.check(dialer)).await,
            Self::Database(database) => Box::pin(database.check(dialer)).await,
            Self::Command(command) => Box::pin(command.check(target, dialer)).await,
        }
    }
}
