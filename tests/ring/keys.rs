//! The canonical text of keys.

use std::net::Ipv4Addr;

use ringlb::ring::Key;

#[test]
fn keys_are_normalised() {
    let long = "LONG.".repeat(20);
    for (text, v4, v6, expected) in [
        ("::ffff:192.0.2.7", 32, 128, "192.0.2.7"),
        ("::ffff:192.0.2.7", 24, 128, "192.0.2.0"),
        ("192.0.2.255", 25, 0, "192.0.2.128"),
        ("192.0.2.7", 0, 128, "0.0.0.0"),
        ("192.0.2.7", 200, 200, "192.0.2.7"),
        ("2001:0DB8:0:0:1:0:0:1", 32, 128, "2001:db8::1:0:0:1"),
        ("2001:db8:0:1:1:1:1:1", 32, 128, "2001:db8:0:1:1:1:1:1"),
        ("2001:db8:a:b:c::1", 0, 48, "2001:db8:a::"),
        ("2001:db8::1", 32, 0, "::"),
        ("A.Example.Test.", 8, 8, "a.example.test"),
        ("É.example", 32, 128, "É.example"),
        (&long, 32, 128, &long.to_lowercase()[..99]),
    ] {
        assert_eq!(Key::parse(text, v4, v6).as_str(), expected, "{text}");
    }
    assert_eq!(Key::name(b"A\xff").as_str(), "a\u{fffd}");
}

#[test]
fn every_octet_is_spelled_as_the_standard_library_does() {
    for octet in 0..=255 {
        let ip = Ipv4Addr::new(octet, 255 - octet, 0, octet);
        assert_eq!(Key::address(ip.into(), 32, 128).as_str(), ip.to_string());
    }
}
