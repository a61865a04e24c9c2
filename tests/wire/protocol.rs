use ringlb::wire::protocol::Protocol::{self, Http, Ssh, Tls};

/// Each is decided by its last byte, and by no earlier one.
const OPENINGS: &[(&[u8], Option<Protocol>)] = &[
    (b"\x16\x03", Some(Tls)),
    (b"SSH-", Some(Ssh)),
    (b"GET / HTTP/", Some(Http)),
    (b"PRI * HTTP/", Some(Http)),
    (b"VERSION-CONTROL /caf\xc3\xa9?a=b HTTP/", Some(Http)),
    (b"CONNECT a.test:443 HTTP/", Some(Http)),
    (b"\x16\x02", None),
    (b"SSH\r", None),
    (b"g", None),
    (b" ", None),
    (b"GET key\r", None),
    (b"GET  ", None),
    (b"OPTIONS * R", None),
    (b"AAAAAAAAAAAAAAAAAAAAA", None),
];

#[test]
fn a_protocol_is_told_as_early_as_it_can_be_and_for_good() {
    let is_open = |bytes: &[u8]| Protocol::ALL.iter().any(|p| p.opens(bytes).is_none());
    for &(bytes, protocol) in OPENINGS {
        let shown = bytes.escape_ascii();
        for end in 0..bytes.len() {
            assert_eq!(Protocol::of(&bytes[..end]), None, "{shown} at {end}");
            assert!(is_open(&bytes[..end]), "{shown} at {end}");
        }
        assert!(protocol.is_some() || !is_open(bytes), "{shown}");
        assert_eq!(Protocol::of(bytes), protocol, "{shown}");
        assert_eq!(
            Protocol::of(&[bytes, b" / HTTP/1.1"].concat()),
            protocol,
            "{shown}"
        );
    }
}

#[test]
fn an_endless_request_line_is_not_waited_for() {
    let line = format!("GET /{}", "a".repeat(9000));
    assert_eq!(Protocol::of(line.as_bytes()), Some(Http));
}
