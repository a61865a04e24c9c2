//! A TLS server that says one word, and a client that reads it.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use crate::common::Result;

const NAME: &str = "outage.test";
const WORD: &[u8; 6] = b"served";
const CLIENT_TIMEOUT: Duration = Duration::from_secs(4);

/// A certificate and key that are made for one trial.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    certificate: Vec<u8>,
    key: Vec<u8>,
}

impl Identity {
    pub fn new() -> Result<Self> {
        let made = rcgen::generate_simple_self_signed([NAME.to_owned()])?;
        Ok(Self {
            certificate: made.cert.der().to_vec(),
            key: made.signing_key.serialize_der(),
        })
    }

    pub fn client_config(&self) -> Result<Arc<ClientConfig>> {
        let mut roots = RootCertStore::empty();
        roots.add(self.certificate.clone().into())?;
        Ok(ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth()
            .into())
    }
}

pub fn serve(port: u16, identity: &Identity) -> Result<()> {
    let key = PrivatePkcs8KeyDer::from(identity.key.clone());
    let chain = vec![identity.certificate.clone().into()];
    let config = Arc::new(
        ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key.into())?,
    );
    for stream in TcpListener::bind((Ipv4Addr::LOCALHOST, port))?
        .incoming()
        .flatten()
    {
        let mut tls = StreamOwned::new(ServerConnection::new(config.clone())?, stream);
        thread::spawn(move || tls.write_all(WORD).and_then(|()| tls.read(&mut [0])));
    }
    Ok(())
}

pub fn visit(from: Ipv4Addr, port: u16, config: Arc<ClientConfig>) -> Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from((from, 0)).into())?;
    socket.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    socket.connect_timeout(
        &SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into(),
        CLIENT_TIMEOUT,
    )?;
    let session = ClientConnection::new(config, NAME.try_into()?)?;
    let mut word = [0; WORD.len()];
    StreamOwned::new(session, TcpStream::from(socket)).read_exact(&mut word)?;
    Ok((word == *WORD).then_some(()).ok_or("the answer is wrong")?)
}

#[allow(deprecated, reason = "post-quantum keys would need aws-lc")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}
