//! The handshake of `tls` and `https` checks.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::dial::Stream;
use super::{SetupError, Target};
use crate::config::{Endpoint, TlsCheck};
use crate::net::outbound;

#[derive(Debug, thiserror::Error)]
pub enum TlsSetupError {
    #[error("cannot use ca_file {}: {reason}", path.display())]
    CaFile { path: PathBuf, reason: String },
    #[error("`verify` found no CA certificates on this system; install them or set `ca_file`")]
    NoSystemCertificates,
    #[error("the check's host {0:?} is not a valid server name")]
    Host(String),
    #[error("cannot set up TLS: {0}")]
    Library(#[from] Error),
}

impl From<TlsSetupError> for SetupError {
    fn from(error: TlsSetupError) -> Self {
        let (setting, reason) = ("health.ca_file", error.to_string());
        Self { setting, reason }
    }
}

/// A ClientHello such as a `tls` check would send to `target`.
pub fn client_hello(target: &Target) -> Result<Vec<u8>, String> {
    let unverified = TlsCheck {
        host: None,
        verify: false,
        ca_file: None,
    };
    let tls = Tls::new(&unverified, None).map_err(|error| error.to_string())?;
    let name = tls.name_for(&target.endpoint, target.host.as_deref())?;
    let mut hello = Vec::new();
    rustls::ClientConnection::new(tls.connector.config().clone(), name)
        .map_err(|error| error.to_string())?
        .write_tls(&mut hello)
        .map_err(|error| error.to_string())?;
    Ok(hello)
}

pub struct Tls {
    connector: TlsConnector,
    name: Option<ServerName<'static>>,
}

impl Tls {
    pub fn new(check: &TlsCheck, protocol: Option<&[u8]>) -> Result<Self, TlsSetupError> {
        #[allow(
            deprecated,
            reason = "a check has no secrets for post-quantum keys to keep"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let load_trust = || Trust::load(check.ca_file.as_deref(), provider.clone());
        let verifier = Verifier {
            trust: check.verify.then(load_trust).transpose()?,
            schemes: algorithms.supported_schemes(),
        };
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        // A resumed session shows no certificate, and would hide one that has gone bad.
        config.resumption = Resumption::disabled();
        config.alpn_protocols.extend(protocol.map(<[u8]>::to_vec));
        Ok(Self {
            connector: Arc::new(config).into(),
            name: check.host.as_deref().map(server_name).transpose()?,
        })
    }

    /// The check's `host`, else the upstream's DNS name, else its address.
    fn name_for(
        &self,
        endpoint: &Endpoint,
        host: Option<&str>,
    ) -> Result<ServerName<'static>, String> {
        Ok(match (&self.name, host.map(server_name), endpoint) {
            (Some(chosen), ..) => chosen.clone(),
            (None, Some(Ok(known)), _) => known,
            (None, _, Endpoint::Tcp(address)) => address.ip().into(),
            (None, _, Endpoint::Unix(_)) => server_name("localhost").map_err(|e| e.to_string())?,
        })
    }

    pub async fn handshake<S: Stream>(
        &self,
        stream: S,
        endpoint: &Endpoint,
        host: Option<&str>,
    ) -> Result<TlsStream<S>, String> {
        let name = self.name_for(endpoint, host)?;
        let outcome = self.connector.connect(name, stream).await;
        outcome.map_err(|error| format!("TLS handshake: {}", describe(&error)))
    }
}

/// `host` is also an `https` check's Host header, where it may have a port or brackets.
fn server_name(host: &str) -> Result<ServerName<'static>, TlsSetupError> {
    let bare = |name: &str| {
        let name = name.trim_matches(['[', ']']).trim_end_matches('.');
        ServerName::try_from(name.to_owned()).ok()
    };
    bare(host)
        .or_else(|| bare(host.rsplit_once(':')?.0))
        .ok_or_else(|| TlsSetupError::Host(host.to_owned()))
}

/// An error from a stream, with or without TLS, as a log's `reason`.
pub fn describe(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(fault)) => describe_certificate(fault),
        Some(Error::InvalidMessage(_)) => "the reply is not TLS".to_owned(),
        Some(other) => other.to_string(),
        None if error.kind() == io::ErrorKind::UnexpectedEof => "connection closed".to_owned(),
        None => outbound::describe(error),
    }
}

fn describe_certificate(fault: &CertificateError) -> String {
    use CertificateError::*;
    match fault {
        Expired | ExpiredContext { .. } => "certificate has expired".to_owned(),
        NotValidYet | NotValidYetContext { .. } => "certificate is not valid yet".to_owned(),
        UnknownIssuer => "certificate has an unknown issuer".to_owned(),
        NotValidForNameContext { expected, .. } => {
            format!("certificate is not valid for {}", expected.to_str())
        }
        _ if is_authority(fault) => "certificate is self-signed or a CA's".to_owned(),
        other => format!("certificate is invalid: {other}"),
    }
}

/// Whether the server showed a CA's certificate as its own. rustls has no variant for that.
fn is_authority(fault: &CertificateError) -> bool {
    matches!(fault, CertificateError::Other(inner) if format!("{inner:?}").contains("CaUsedAsEndEntity"))
}

#[derive(Debug)]
struct Trust {
    chains: Arc<WebPkiServerVerifier>,
    /// The content of `ca_file`.
    listed: Vec<CertificateDer<'static>>,
}

impl Trust {
    fn load(ca_file: Option<&Path>, provider: Arc<CryptoProvider>) -> Result<Self, TlsSetupError> {
        let unusable = |reason: String| match ca_file.map(Path::to_owned) {
            Some(path) => TlsSetupError::CaFile { path, reason },
            None => TlsSetupError::NoSystemCertificates,
        };
        let mut roots = RootCertStore::empty();
        let mut listed = Vec::new();
        match ca_file {
            Some(path) => listed = read_certificates(path).map_err(unusable)?,
            None => {
                _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs)
            }
        }
        roots.add_parsable_certificates(listed.iter().cloned());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider)
            .build()
            .map_err(|_| unusable("it holds no PEM certificate".to_owned()))?;
        Ok(Self { chains, listed })
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    // Opening a FIFO would block, and a device may never end.
    if !path.metadata().map_err(|e| describe(&e))?.is_file() {
        return Err("not a regular file".to_owned());
    }
    let pem = std::fs::read(path).map_err(|e| describe(&e))?;
    CertificateDer::pem_slice_iter(&pem)
        .collect::<Result<_, _>>()
        .map_err(|error| error.to_string())
}

#[derive(Debug)]
struct Verifier {
    /// `None` takes any certificate, even one that rustls could not parse.
    trust: Option<Trust>,
    schemes: Vec<SignatureScheme>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(Trust { chains, listed }) = &self.trust else {
            return Ok(ServerCertVerified::assertion());
        };
        match chains.verify_server_cert(own, intermediates, name, ocsp, now) {
            // `openssl req -x509` marks a self-signed certificate as a CA. Listed in `ca_file`,
            // it is trusted as it stands. Its dates were checked before this fault was found.
            Err(Error::InvalidCertificate(fault))
                if is_authority(&fault) && listed.iter().any(|known| known == own) =>
            {
                verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match &self.trust {
            Some(trust) => trust.chains.verify_tls12_signature(message, own, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match &self.trust {
            Some(trust) => trust.chains.verify_tls13_signature(message, own, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.schemes.clone()
    }
}
