//! What a check makes of a server's certificate.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::health::failure::SetupError;
use crate::health::reason::is_authority;
use crate::net::small_file;

const MAX_CA_FILE: usize = 64 << 20;

/// Signatures that cannot be verified here, and that a check without `verify` takes all the same:
/// P-521, Ed448, and three each for RSA-PSS keys, Brainpool curves and ML-DSA.
const UNVERIFIABLE: [u16; 11] = [
    0x0603, 0x0808, 0x0809, 0x080a, 0x080b, 0x081a, 0x081b, 0x081c, 0x0904, 0x0905, 0x0906,
];

#[allow(deprecated, reason = "post-quantum keys would need aws-lc")]
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));

#[derive(Debug)]
pub struct Trust {
    chains: Arc<WebPkiServerVerifier>,
    /// The content of `ca_file`.
    listed: Vec<CertificateDer<'static>>,
}

impl Trust {
    /// Reads `ca_file`, or else the system's certificates.
    pub fn load(ca_file: Option<&Path>) -> Result<Self, SetupError> {
        let unusable = |reason: String| {
            SetupError {
            setting: "health.ca_file",
            reason: match ca_file {
                Some(path) => format!("cannot use ca_file {}: {reason}", path.display()),
                None => "`verify` found no CA certificates on this system; install them or set `ca_file`".into(),
            },
        }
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
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), PROVIDER.clone())
            .build()
            .map_err(|_| unusable("it holds no PEM certificate".to_owned()))?;
        Ok(Self { chains, listed })
    }

    fn verify(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Self { chains, listed } = self;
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
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    CertificateDer::pem_slice_iter(&small_file::read(path, MAX_CA_FILE)?)
        .collect::<Result<_, _>>()
        .map_err(|_| "its PEM is malformed".to_owned())
}

/// Judges the server of one handshake, and notes how far that handshake got.
///
/// A bad certificate does not stop the handshake, since MySQL blocks a host that breaks off too
/// many. The caller must ask for [`Self::fault`].
#[derive(Debug)]
pub struct Verifier {
    /// `None` takes any certificate, even one that rustls could not parse.
    trust: Option<Arc<Trust>>,
    fault: OnceLock<Error>,
    proven: AtomicBool,
    asked: AtomicBool,
}

impl Verifier {
    pub fn new(trust: Option<Arc<Trust>>) -> Arc<Self> {
        let (fault, proven, asked) = Default::default();
        Arc::new(Self {
            trust,
            fault,
            proven,
            asked,
        })
    }

    /// Whether its certificate and then its signature have passed.
    pub fn server_is_proven(&self) -> bool {
        self.proven.load(Relaxed)
    }

    pub fn was_asked_for_certificate(&self) -> bool {
        self.asked.load(Relaxed)
    }

    /// The first thing found wrong with its certificate or signature.
    pub fn fault(&self) -> Option<Error> {
        self.fault.get().cloned()
    }

    fn judge(&self, verify: impl FnOnce(&Trust) -> Result<(), Error>) {
        if let Some(Err(fault)) = self.trust.as_deref().map(verify) {
            let _ = self.fault.set(fault);
        }
    }

    fn verify_signature(
        &self,
        verify: impl FnOnce(&WebPkiServerVerifier) -> Result<HandshakeSignatureValid, Error>,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.judge(|trust| verify(&trust.chains).map(drop));
        self.proven.store(self.fault.get().is_none(), Relaxed);
        Ok(HandshakeSignatureValid::assertion())
    }
}

impl ResolvesClientCert for Verifier {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.asked.store(true, Relaxed);
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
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
        self.judge(|trust| trust.verify(own, intermediates, name, ocsp, now).map(drop));
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(|chains| chains.verify_tls12_signature(message, own, signature))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(|chains| chains.verify_tls13_signature(message, own, signature))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        let mut schemes = PROVIDER
            .signature_verification_algorithms
            .supported_schemes();
        if self.trust.is_none() {
            schemes.extend(UNVERIFIABLE.map(SignatureScheme::from));
        }
        schemes
    }
}
