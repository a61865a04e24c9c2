use std::net::{IpAddr, SocketAddr};

use proptest::prelude::*;
use ringlb::wire::MAX_PREAMBLE;
use ringlb::wire::proxy::{Addresses, Parsed, Version, encode, parse};

use crate::{damaged, for_all};

const V4_BLOCK: &[u8] = &[192, 0, 2, 1, 192, 0, 2, 2, 0x30, 0x39, 1, 0xbb];

fn v2(command: u8, family: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let length = u16::try_from(body.len()).unwrap().to_be_bytes();
    [
        &b"\r\n\r\n\0\r\nQUIT\n"[..],
        &[command, family],
        &length,
        &body,
    ]
    .concat()
}

fn between(source: &str, destination: &str) -> Option<Addresses> {
    Some(Addresses {
        source: source.parse().unwrap(),
        destination: destination.parse().unwrap(),
    })
}

fn valid_headers() -> Vec<(Vec<u8>, Option<Addresses>)> {
    let v4 = between("192.0.2.1:12345", "192.0.2.2:443");
    let v6 = between("[2001:db8::1]:12345", "[2001:db8::2]:443");
    let host = |last| [&[0x20, 1, 0x0d, 0xb8][..], &[0; 11], &[last]].concat();
    let widest = ["ffff"; 8].join(":");
    vec![
        (b"PROXY TCP4 192.0.2.1 192.0.2.2 12345 443\r\n".into(), v4),
        (
            b"PROXY TCP6 2001:DB8::1 2001:db8::2 12345 443\r\n".into(),
            v6,
        ),
        (
            b"PROXY TCP6 ::ffff:192.0.2.1 ::ffff:c000:202 12345 443\r\n".into(),
            v4,
        ),
        (b"PROXY UNKNOWN\r\n".into(), None),
        (
            format!("PROXY UNKNOWN {widest} {widest} 65535 65535\r\n").into(),
            None,
        ),
        (v2(0x21, 0x11, &[V4_BLOCK]), v4),
        (
            v2(0x21, 0x11, &[V4_BLOCK, b"\x02\0\x01a", b"\xea\0\x02\r\n"]),
            v4,
        ),
        (v2(0x21, 0x11, &[V4_BLOCK, &[0; 301]]), v4),
        (v2(0x21, 0x21, &[&host(1), &host(2), &V4_BLOCK[8..]]), v6),
        (v2(0x21, 0x12, &[V4_BLOCK]), None),
        (v2(0x21, 0x31, &[&[0; 216]]), None),
        (v2(0x21, 0x00, &[b"skipped"]), None),
        (v2(0x20, 0x00, &[]), None),
        (v2(0x20, 0x11, &[]), None),
        (v2(0x20, 0x11, &[V4_BLOCK]), None),
    ]
}

#[test]
fn every_prefix_needs_more_and_the_payload_is_left() {
    for (header, addresses) in valid_headers() {
        let length = header.len();
        let bytes = [&header, &b"PROXY UNKNOWN\r\n"[..]].concat();
        for end in 0..=bytes.len() {
            let due = match end < length {
                true => Parsed::NeedMore,
                false => Parsed::Header { length, addresses },
            };
            assert_eq!(parse(&bytes[..end]), due, "{}", bytes[..end].escape_ascii());
        }
    }
}

#[test]
fn what_can_never_be_a_header_is_not_waited_for() {
    let cases: Vec<Vec<u8>> = vec![
        b"G".into(),
        b"PO".into(),
        b"\r\nx".into(),
        b"PROXY_".into(),
        b"PROXY \r\n".into(),
        b"PROXY TCP4 192.0.2.1\r\n".into(),
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\n".into(),
        b"PROXY TCP4 192.0.2.1 192.0.2.2 +1 2\r\n".into(),
        b"PROXY TCP4 192.0.2.1 192.0.2.2 65536 2\r\n".into(),
        b"PROXY TCP4 192.0.2.01 192.0.2.2 1 2\r\n".into(),
        b"PROXY TCP4 ::1 ::1 1 2\r\n".into(),
        b"PROXY UDP4 192.0.2.1 192.0.2.2 1 2\r\n".into(),
        format!("{:106}\r\n", "PROXY UNKNOWN").into(),
        v2(0x11, 0x11, &[])[..13].into(),
        v2(0x22, 0x11, &[])[..13].into(),
        v2(0x21, 0x41, &[V4_BLOCK]),
        v2(0x21, 0x11, &[&V4_BLOCK[1..]]),
        v2(0x21, 0x21, &[V4_BLOCK]),
        v2(0x21, 0x31, &[V4_BLOCK]),
    ];
    for bytes in cases {
        assert_eq!(parse(&bytes), Parsed::Invalid, "{}", bytes.escape_ascii());
    }
}

#[test]
fn the_limit_is_exact_and_applies_at_once() {
    let local = |length: usize| v2(0x20, 0, &[&vec![0; length - 16]]);
    assert!(matches!(
        parse(&local(MAX_PREAMBLE)),
        Parsed::Header {
            length: MAX_PREAMBLE,
            ..
        }
    ));
    assert_eq!(parse(&local(MAX_PREAMBLE + 1)[..16]), Parsed::Invalid);
}

#[test]
fn headers_are_encoded_to_the_byte() {
    let mapped = between("[::ffff:192.0.2.1]:12345", "[::ffff:192.0.2.2]:443");
    let mixed = between("192.0.2.1:1", "[2001:db8::2]:2");
    let v1 = |addresses| String::from_utf8(encode(Version::V1, addresses, Some(b"a"))).unwrap();
    assert_eq!(v1(mapped), "PROXY TCP4 192.0.2.1 192.0.2.2 12345 443\r\n");
    assert_eq!(v1(mixed), "PROXY TCP6 ::ffff:192.0.2.1 2001:db8::2 1 2\r\n");
    assert_eq!(v1(None), "PROXY UNKNOWN\r\n");

    assert_eq!(encode(Version::V2, None, None), v2(0x20, 0, &[]));
    let named = |name: &[u8]| encode(Version::V2, mapped, Some(name));
    assert_eq!(
        named(b"a\r\nb"),
        v2(0x21, 0x11, &[V4_BLOCK, b"\x02\0\x04a\r\nb"])
    );
    for unfit in [&b"\xff"[..], &[b'a'; 256], &[b'a'; 70_000]] {
        assert_eq!(named(unfit), v2(0x21, 0x11, &[V4_BLOCK]));
    }
}

#[test]
fn what_is_encoded_is_read_back() {
    let address = || any::<(IpAddr, u16)>().prop_map(SocketAddr::from);
    let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let inputs = (address(), address(), any::<Option<Vec<u8>>>());
    for_all(inputs, |(source, destination, name)| {
        for version in [Version::V1, Version::V2] {
            let bytes = encode(
                version,
                Some(Addresses {
                    source,
                    destination,
                }),
                name.as_deref(),
            );
            let addresses = Some(Addresses {
                source: plain(source),
                destination: plain(destination),
            });
            let length = bytes.len();
            assert_eq!(parse(&bytes), Parsed::Header { length, addresses });
        }
    });
}

#[test]
fn no_input_panics_and_an_outcome_is_final() {
    let samples = valid_headers().into_iter().map(|(bytes, _)| bytes);
    for_all(damaged(samples.collect()), |bytes| {
        let mut settled = (0..=bytes.len())
            .map(|end| (end, parse(&bytes[..end])))
            .skip_while(|(_, parsed)| *parsed == Parsed::NeedMore);
        if let Some((end, first)) = settled.next() {
            assert!(settled.all(|(_, later)| later == first));
            assert!(!matches!(first, Parsed::Header { length, .. } if length != end));
        }
    });
}
