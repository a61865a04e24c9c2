//! Real ClientHellos, made by rustls.

use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, RootCertStore};

use super::Result;

/// Names of one length, so that their hellos have one length too.
pub fn server_name(index: u32) -> String {
    format!("site-{index:05}.example.test")
}

/// The hellos for the first `count` of [`server_name`].
pub fn hellos(count: u32) -> Result<Vec<Vec<u8>>> {
    #[allow(
        deprecated,
        reason = "no handshake follows, so the keys protect nothing"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let config = Arc::new(config);
    let hello = |index| {
        let mut client = ClientConnection::new(config.clone(), server_name(index).try_into()?)?;
        let mut bytes = Vec::new();
        client.write_tls(&mut bytes)?;
        Ok(bytes)
    };
    (0..count).map(hello).collect()
}
