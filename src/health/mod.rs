//! One probe of one address. When to probe, and what follows from it, is decided elsewhere.

mod confirm;
mod dial;
mod dialogue;
mod tls;
mod types;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use self::dial::{Dialer, Stream};
use self::dialogue::{Dialogue, Heard};
use self::tls::Tls;
pub use self::types::{ServiceTest, Target, Verdict};
use crate::config::{self, Check, Endpoint, Source};
use crate::net::outbound::Origin;

/// A check that cannot run, such as one whose `ca_file` cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct SetupError {
    /// The key at fault within the pool, such as `health.ca_file`.
    pub setting: &'static str,
    pub reason: String,
}

/// A pool's check, ready to run against any of its upstreams.
#[derive(Clone)]
pub struct Checker(Arc<Probe>);

impl Checker {
    /// Reads the files that the check names.
    pub fn new(pool: &config::Pool) -> Result<Self, SetupError> {
        let health = &pool.health;
        let (tls, dialogue) = match &health.check {
            None | Some(Check::Tcp) => (None, Dialogue::None),
            Some(Check::Http(http)) => (None, Dialogue::Http(http.clone())),
            Some(Check::Https(http, tls)) => (
                Some(Tls::new(tls, Some(b"http/1.1"))?),
                Dialogue::Http(http.clone()),
            ),
            Some(Check::Tls(tls)) => (Some(Tls::new(tls, None)?), Dialogue::None),
            Some(Check::Expect { send, expect }) => {
                let (send, expect) = (send.clone(), expect.clone());
                (None, Dialogue::Expect { send, expect })
            }
        };
        let origin = match pool.policy.source {
            Source::Address(ip) => Origin::Own(ip),
            Source::System | Source::Client => Origin::System,
        };
        Ok(Self(Arc::new(Probe {
            dialer: Dialer {
                origin,
                send_proxy: pool.policy.send_proxy,
            },
            port: health.port,
            timeout: health.timeout,
            tls,
            dialogue,
        })))
    }

    /// Runs the pool's check.
    pub async fn check(&self, target: &Target) -> Verdict {
        let mut endpoint = target.endpoint.clone();
        let port = target.health_port.or(self.0.port);
        if let (Endpoint::Tcp(address), Some(port)) = (&mut endpoint, port) {
            address.set_port(port);
        }
        self.0.run(&endpoint, target.host.as_deref()).await
    }

    /// A plain TCP check of the port that clients use.
    pub async fn connect(&self, target: &Target) -> Verdict {
        match timeout(self.0.timeout, self.0.dialer.open(&target.endpoint)).await {
            Ok(Ok(_)) => Verdict::Passed,
            Ok(Err(error)) => dial::unreachable(&error),
            Err(_) => Verdict::Failed(dial::timed_out(self.0.timeout)),
        }
    }

    /// Tells whether the port that clients use is served. The application sees this probe, so it
    /// is for suspects only. It takes at most twice the check's `timeout`.
    pub async fn confirm(&self, target: &Target, test: &ServiceTest) -> Verdict {
        confirm::run(self.0.dialer, self.0.timeout, target, test).await
    }
}

struct Probe {
    dialer: Dialer,
    port: Option<u16>,
    timeout: Duration,
    tls: Option<Tls>,
    dialogue: Dialogue,
}

impl Probe {
    async fn run(&self, endpoint: &Endpoint, host: Option<&str>) -> Verdict {
        let mut heard = Heard::default();
        let attempt = async {
            let stream = match self.dialer.open(endpoint).await {
                Ok(stream) => Box::new(stream),
                Err(error) => return dial::unreachable(&error),
            };
            let outcome = self.converse(stream, endpoint, host, &mut heard).await;
            outcome.map_or_else(Verdict::Failed, |()| Verdict::Passed)
        };
        let outcome = timeout(self.timeout, attempt).await;
        outcome.unwrap_or_else(|_| {
            let ending = dial::timed_out(self.timeout);
            Verdict::Failed(self.dialogue.unfinished(&heard, ending))
        })
    }

    async fn converse(
        &self,
        mut stream: Box<dyn Stream>,
        endpoint: &Endpoint,
        host: Option<&str>,
        heard: &mut Heard,
    ) -> Result<(), String> {
        if let Some(tls) = &self.tls {
            stream = Box::new(Box::pin(tls.handshake(stream, endpoint, host)).await?);
        } else if matches!(self.dialogue, Dialogue::None) {
            return Ok(());
        }
        let outcome = self.dialogue.hold(&mut stream, endpoint, host, heard).await;
        tokio::spawn(dial::take_leave(stream));
        outcome
    }
}
