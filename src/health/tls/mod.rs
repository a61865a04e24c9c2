//! The client side of TLS, for every check that uses it.

mod hello;
mod verify;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::{AlertDescription, ClientConfig, Error};
use tokio_rustls::TlsConnector;

pub use self::hello::broad_hello;
use self::verify::{PROVIDER, Trust, Verifier};
use super::channel::{Channel, Closer};
use super::dial::Dialer;
use super::failure::{Failure, SetupError};
use super::reason;
use crate::config::{Endpoint, TlsCheck};

pub struct Tls {
    config: ClientConfig,
    /// `None` takes any certificate.
    trust: Option<Arc<Trust>>,
    name: Option<ServerName<'static>>,
}

pub enum HandshakeError {
    /// The handshake is over, but the certificate did not pass. Nothing secret may be sent.
    Untrusted(Failure, Channel),
    /// The server proved itself, and then refused a client without a certificate. Only TLS 1.2
    /// says so within the handshake.
    WantsCertificate,
    /// The server seems to have no cipher, curve or kind of key that rustls can use.
    NothingInCommon(Failure),
    Other(Failure),
}

impl From<HandshakeError> for Failure {
    fn from(error: HandshakeError) -> Self {
        match error {
            HandshakeError::Untrusted(failure, channel) => {
                channel.close(Closer::Probe);
                failure
            }
            HandshakeError::WantsCertificate => Self::Unhealthy(reason::WANTS_CERTIFICATE.into()),
            HandshakeError::NothingInCommon(failure) | HandshakeError::Other(failure) => failure,
        }
    }
}

/// Connects, and with `tls` makes a handshake at once.
pub async fn open(tls: Option<&Tls>, dialer: Dialer<'_>) -> Result<Channel, Failure> {
    let channel = Channel::open(dialer).await?;
    match tls {
        Some(tls) => Ok(tls.start(channel, dialer).await?),
        None => Ok(channel),
    }
}

impl Tls {
    /// `protocol` is offered by ALPN.
    pub fn new(check: &TlsCheck, protocol: Option<&[u8]>) -> Result<Self, SetupError> {
        let load_trust = || Trust::load(check.ca_file.as_deref()).map(Arc::new);
        let trust = check.verify.then(load_trust).transpose()?;
        let mut config = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .expect("the provider has ciphers for both versions")
            .dangerous()
            .with_custom_certificate_verifier(Verifier::new(trust.clone()))
            .with_no_client_auth();
        // A resumed session shows no certificate, and would hide one that has gone bad.
        config.resumption = Resumption::disabled();
        config.alpn_protocols.extend(protocol.map(<[u8]>::to_vec));
        let name = check.host.as_deref().map(|host| {
            server_name(host).ok_or_else(|| SetupError {
                setting: "health.host",
                reason: format!("the check's host {host:?} is not a valid server name"),
            })
        });
        let name = name.transpose()?;
        Ok(Self {
            config,
            trust,
            name,
        })
    }

    pub fn verifies(&self) -> bool {
        self.trust.is_some()
    }

    /// The check's `host`, else the upstream's DNS name, else its address.
    pub fn name_for(&self, dialer: Dialer) -> ServerName<'static> {
        let (host, ip) = match dialer.endpoint {
            Endpoint::Tcp(address) | Endpoint::Scoped(address, _) => (dialer.host, address.ip()),
            Endpoint::Unix(_) => (Some("localhost"), Ipv4Addr::LOCALHOST.into()),
        };
        let name = self.name.clone().or_else(|| server_name(host?));
        name.unwrap_or(ip.into())
    }

    /// Makes a handshake over `channel`.
    pub async fn start(
        &self,
        channel: Channel,
        dialer: Dialer<'_>,
    ) -> Result<Channel, HandshakeError> {
        let verifier = Verifier::new(self.trust.clone());
        let mut config = self.config.clone();
        config.client_auth_cert_resolver = verifier.clone();
        config
            .dangerous()
            .set_certificate_verifier(verifier.clone());
        let connector = TlsConnector::from(Arc::new(config));
        let connect = connector.connect(self.name_for(dialer), channel.into_stream());
        let outcome = dialer.deadline.run(connect).await;
        let outcome = outcome.map_err(|late| HandshakeError::Other(Failure::NoAnswer(late)))?;
        let outcome = outcome.map(|stream| Channel::new(stream, dialer.deadline));
        let explain = |error: &io::Error| {
            reason::failure(error).reword(|why| format!("TLS handshake: {why}"))
        };
        let fault = verifier
            .fault()
            .map(|fault| explain(&io::Error::other(fault)));
        let error = match (outcome, fault) {
            (Ok(channel), None) => return Ok(channel),
            (Ok(channel), Some(fault)) => return Err(HandshakeError::Untrusted(fault, channel)),
            (Err(_), Some(fault)) => return Err(HandshakeError::Other(fault)),
            (Err(error), None) => error,
        };
        let failure = explain(&error);
        let (by_server, turned_down) = match reason::tls_error(&error) {
            Some(Error::AlertReceived(alert)) => {
                use AlertDescription::{HandshakeFailure, InsufficientSecurity};
                (
                    true,
                    matches!(alert, HandshakeFailure | InsufficientSecurity),
                )
            }
            Some(other) => (false, reason::is_unsupported_key(other)),
            // Windows resets where others send an alert.
            None => (true, error.kind() == io::ErrorKind::ConnectionReset),
        };
        Err(match verifier.server_is_proven() {
            true if by_server && verifier.was_asked_for_certificate() => {
                HandshakeError::WantsCertificate
            }
            false if turned_down => HandshakeError::NothingInCommon(failure),
            _ => HandshakeError::Other(failure),
        })
    }
}

fn server_name(host: &str) -> Option<ServerName<'static>> {
    ServerName::try_from(host.trim_end_matches('.').to_owned()).ok()
}
