//! One health check of one upstream. When to check, and what follows from it, is decided elsewhere.

mod dialogue;
mod tls;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::dialogue::{Dialogue, Heard, Stream};
use self::tls::Tls;
pub use self::tls::TlsSetupError;
use crate::config::{Check, Endpoint, Health, ProxyVersion, Source};
use crate::net::outbound::{self, Origin};
use crate::wire::proxy::{self, Addresses, Version};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    Failed(String),
    /// This machine ran short of something, so nothing was learnt about the upstream.
    Inconclusive(String),
}

/// A pool's check, ready to run against any of its upstreams.
#[derive(Clone)]
pub struct Checker(Arc<Probe>);

impl Checker {
    /// Reads `ca_file`, or the system's certificates, if the check verifies.
    pub fn new(
        health: &Health,
        send_proxy: Option<ProxyVersion>,
        source: Source,
    ) -> Result<Self, TlsSetupError> {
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
        Ok(Self(Arc::new(Probe {
            origin: match source {
                Source::Address(ip) => Origin::Own(ip),
                Source::System | Source::Client => Origin::System,
            },
            port: health.port,
            timeout: health.timeout,
            send_proxy,
            tls,
            dialogue,
        })))
    }

    /// Checks the upstream at `endpoints`, known in DNS as `host`. It passes if any of them does.
    pub async fn check(&self, endpoints: &[Endpoint], host: Option<&str>) -> Verdict {
        match endpoints {
            [only] => self.0.run(only, host, self.0.timeout).await,
            _ => self.check_several(endpoints, host).await,
        }
    }

    /// Each address gets a head start on the next, so that a sound first one is the only one
    /// probed, and a silent one does not use up the time of the rest.
    async fn check_several(&self, endpoints: &[Endpoint], host: Option<&str>) -> Verdict {
        let started = tokio::time::Instant::now();
        let head_start = self.0.timeout.div_f64(2.0 * endpoints.len().max(1) as f64);
        let mut probes = JoinSet::new();
        let mut verdicts = Vec::new();
        for (index, endpoint) in endpoints.iter().cloned().enumerate() {
            let (probe, host) = (self.0.clone(), host.map(str::to_owned));
            let left = probe.timeout.saturating_sub(started.elapsed());
            probes.spawn(async move { (index, probe.run(&endpoint, host.as_deref(), left).await) });
            match timeout(head_start, probes.join_next()).await {
                Ok(Some(Ok((_, Verdict::Passed)))) => return Verdict::Passed,
                Ok(Some(Ok(verdict))) => verdicts.push(verdict),
                _ => {}
            }
        }
        while let Some(finished) = probes.join_next().await {
            match finished {
                Ok((_, Verdict::Passed)) => return Verdict::Passed,
                other => verdicts.extend(other),
            }
        }
        // An address that this machine can never dial must not hide the failure of the others.
        verdicts
            .into_iter()
            .min_by_key(|(index, verdict)| (matches!(verdict, Verdict::Inconclusive(_)), *index))
            .map_or_else(|| Verdict::Failed("no address".into()), |(_, first)| first)
    }
}

struct Probe {
    origin: Origin,
    port: Option<u16>,
    timeout: Duration,
    send_proxy: Option<ProxyVersion>,
    tls: Option<Tls>,
    dialogue: Dialogue,
}

impl Probe {
    async fn run(&self, endpoint: &Endpoint, host: Option<&str>, limit: Duration) -> Verdict {
        let mut endpoint = endpoint.clone();
        if let (Endpoint::Tcp(address), Some(port)) = (&mut endpoint, self.port) {
            address.set_port(port);
        }
        let mut heard = Heard::default();
        let attempt = async {
            let stream = match self.connect(&endpoint).await {
                Ok(stream) => stream,
                Err(error) if outbound::is_local_fault(&error) => {
                    return Verdict::Inconclusive(outbound::describe(&error));
                }
                Err(error) => return Verdict::Failed(outbound::describe(&error)),
            };
            let outcome = self.converse(stream, &endpoint, host, &mut heard).await;
            outcome.map_or_else(Verdict::Failed, |()| Verdict::Passed)
        };
        let outcome = timeout(limit, attempt).await;
        outcome.unwrap_or_else(|_| {
            let waited = humantime::format_duration(self.timeout);
            let ending = format!("timed out after {waited}");
            Verdict::Failed(self.dialogue.unfinished(&heard, ending))
        })
    }

    async fn connect(&self, endpoint: &Endpoint) -> io::Result<Box<dyn Stream>> {
        let socket = outbound::begin(endpoint, self.origin, false)?;
        let header = self.proxy_header(&socket, endpoint)?;
        let (error, mut stream): (_, Box<dyn Stream>) = match endpoint {
            Endpoint::Tcp(_) => {
                socket.set_tcp_nodelay(true)?;
                let stream = TcpStream::from_std(socket.into())?;
                stream.writable().await?;
                (stream.take_error()?, Box::new(stream))
            }
            // A Unix socket connects or fails at once.
            Endpoint::Unix(_) => (None, Box::new(UnixStream::from_std(socket.into())?)),
        };
        error.map_or(Ok(()), Err)?;
        stream.write_all(&header).await?;
        Ok(stream)
    }

    /// Version 2 has LOCAL for checks. Version 1 gives the probe's own addresses, since not every
    /// server takes UNKNOWN.
    fn proxy_header(&self, socket: &Socket, endpoint: &Endpoint) -> io::Result<Vec<u8>> {
        Ok(match (self.send_proxy, endpoint) {
            (None, _) => Vec::new(),
            (Some(ProxyVersion::V2), _) => proxy::encode(Version::V2, None, None),
            (Some(ProxyVersion::V1), Endpoint::Unix(_)) => proxy::encode(Version::V1, None, None),
            (Some(ProxyVersion::V1), &Endpoint::Tcp(destination)) => {
                let addresses = socket.local_addr()?.as_socket().map(|source| Addresses {
                    source,
                    destination,
                });
                proxy::encode(Version::V1, addresses, None)
            }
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
        tokio::spawn(dialogue::take_leave(stream));
        outcome
    }
}
