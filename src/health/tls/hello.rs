//! A ClientHello that nearly any server can agree to. No handshake can follow it.

use std::net::IpAddr;

/// AES and ChaCha20 for TLS 1.3, and for TLS 1.2 with ECDHE, DHE and RSA key exchange.
const CIPHERS: [u16; 35] = [
    0x1301, 0x1302, 0x1303, 0x1304, 0xc02b, 0xc02c, 0xc02f, 0xc030, 0xcca8, 0xcca9, 0xccaa, 0xc0ac,
    0xc0ad, 0xc023, 0xc024, 0xc027, 0xc028, 0xc009, 0xc00a, 0xc013, 0xc014, 0x009e, 0x009f, 0x0067,
    0x006b, 0x0033, 0x0039, 0x009c, 0x009d, 0x003c, 0x003d, 0x002f, 0x0035, 0x1305, 0x00ff,
];
/// X25519, X448, the NIST and Brainpool curves, finite fields, and the ML-KEM hybrids.
const GROUPS: [u16; 14] = [
    29, 30, 23, 24, 25, 26, 27, 28, 256, 257, 258, 0x11eb, 0x11ec, 0x11ed,
];
/// ECDSA, EdDSA, RSA-PSS and RSA.
const SIGNATURES: [u16; 16] = [
    0x0403, 0x0503, 0x0603, 0x0807, 0x0808, 0x0804, 0x0805, 0x0806, 0x0809, 0x080a, 0x080b, 0x0401,
    0x0501, 0x0601, 0x0203, 0x0201,
];

pub fn broad_hello(host: Option<&str>) -> Vec<u8> {
    let list = |codes: &[u16]| sized(&Vec::from_iter(codes.iter().flat_map(|n| n.to_be_bytes())));
    let mut extensions = Vec::new();
    let mut add = |kind: u16, body: &[u8]| {
        extensions.extend(kind.to_be_bytes());
        extensions.extend(sized(body));
    };
    if let Some(host) = host.filter(|host| host.parse::<IpAddr>().is_err()) {
        let name = sized(host.trim_end_matches('.').as_bytes());
        add(0, &sized(&[&[0], &name[..]].concat())); // server_name
    }
    add(11, &[1, 0]); // ec_point_formats: uncompressed
    add(23, &[]); // extended_master_secret
    add(43, &[4, 3, 4, 3, 3]); // supported_versions: 1.3 and 1.2
    add(51, &[0, 0]); // key_share: none, so a TLS 1.3 server names the group that it wants
    add(10, &list(&GROUPS));
    add(13, &list(&SIGNATURES));

    let (version, random, no_session, no_compression) = ([3, 3], [0; 32], [0], [1, 0]);
    let body = [
        &version[..],
        &random,
        &no_session,
        &list(&CIPHERS),
        &no_compression,
        &sized(&extensions),
    ];
    let message = [&[1, 0], &sized(&body.concat())[..]].concat();
    [&[22, 3, 1], &sized(&message)[..]].concat()
}

/// `bytes` behind their length in two bytes.
fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}
