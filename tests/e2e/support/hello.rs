//! ClientHellos: `Hello::named("a.test").alpn(&["h2"]).padding(2000).bytes()`.

use std::sync::Arc;

#[derive(Clone)]
#[must_use]
pub struct Hello {
    version: u16,
    record_size: usize,
    extensions: Vec<u8>,
}

impl Hello {
    /// Extensions follow in the order of the calls.
    pub fn nameless() -> Self {
        Self {
            version: 0x0303,
            record_size: 16384,
            extensions: Vec::new(),
        }
    }

    pub fn named(name: impl AsRef<[u8]>) -> Self {
        Self::nameless().name(name)
    }

    pub fn name(self, name: impl AsRef<[u8]>) -> Self {
        let entry = [vec![0], prefixed(2, name.as_ref())].concat();
        self.extension(0, &prefixed(2, &entry))
    }

    pub fn alpn(self, protocols: &[&str]) -> Self {
        let list: Vec<u8> = protocols
            .iter()
            .flat_map(|name| prefixed(1, name.as_bytes()))
            .collect();
        self.extension(16, &prefixed(2, &list))
    }

    pub fn padding(self, length: usize) -> Self {
        self.extension(21, &vec![0; length])
    }

    pub fn extension(mut self, kind: u16, body: &[u8]) -> Self {
        self.extensions.extend(kind.to_be_bytes());
        self.extensions.extend(prefixed(2, body));
        self
    }

    /// Such as `0x0301` for TLS 1.0.
    pub fn version(mut self, version: u16) -> Self {
        self.version = version;
        self
    }

    /// Spreads it over records that carry at most this many bytes each.
    pub fn records_of(mut self, size: usize) -> Self {
        self.record_size = size;
        self
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut body = self.version.to_be_bytes().to_vec();
        body.extend([7; 32]);
        body.extend(prefixed(1, &[]));
        body.extend(prefixed(2, &[0x13, 0x01, 0xc0, 0x2f, 0x00, 0x2f]));
        body.extend(prefixed(1, &[0]));
        if !self.extensions.is_empty() {
            body.extend(prefixed(2, &self.extensions));
        }
        let message = [vec![1], prefixed(3, &body)].concat();
        let record = |part| [vec![22, 3, 1], prefixed(2, part)].concat();
        message.chunks(self.record_size).flat_map(record).collect()
    }
}

/// `body` after its length in `width` bytes.
fn prefixed(width: usize, body: &[u8]) -> Vec<u8> {
    assert!(
        body.len() >> (8 * width) == 0,
        "too long for its length field"
    );
    [&(body.len() as u64).to_be_bytes()[8 - width..], body].concat()
}

/// The first flight of a real rustls client.
pub fn rustls_hello(name: &str, alpn: &[&str]) -> Vec<u8> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, which is not needed here"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    config.alpn_protocols = alpn.iter().map(|name| name.as_bytes().into()).collect();
    let name = name.to_owned().try_into().unwrap();
    let mut connection = rustls::ClientConnection::new(config.into(), name).unwrap();
    let mut bytes = Vec::new();
    connection.write_tls(&mut bytes).unwrap();
    bytes
}
