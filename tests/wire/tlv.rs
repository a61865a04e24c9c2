use ringlb::wire::proxy::{self, Addresses, Parsed};
use ringlb::wire::tlv;

const CHECKSUM: &[u8] = b"\x03\0\x04\0\0\0\0";

fn addresses(source: &str) -> Option<Addresses> {
    Some(Addresses {
        source: source.parse().unwrap(),
        destination: "192.0.2.2:443".parse().unwrap(),
    })
}

/// Bit by bit, as RFC 4960 defines it.
fn crc32c(bytes: &[u8]) -> u32 {
    let step = |sum: u32, _| (sum >> 1) ^ (0x82f6_3b78 * (sum & 1));
    !(bytes.iter()).fold(!0, |sum, &byte| (0..8).fold(sum ^ u32::from(byte), step))
}

#[test]
fn the_checksum_covers_the_whole_new_header() {
    assert_eq!(crc32c(b"123456789"), 0xe306_9283);
    for source in ["192.0.2.1:1", "[2001:db8::1]:1"] {
        let tlvs = [b"\xea\0\x02id", CHECKSUM].concat();
        let mut header = tlv::encode(addresses(source), Some(b"a.test"), &tlvs);
        let (length, addresses) = (header.len(), addresses(source));
        assert_eq!(proxy::parse(&header), Parsed::Header { length, addresses });
        assert!(
            tlv::of_header(&header)
                .unwrap()
                .starts_with(b"\x02\0\x06a.test\xea\0\x02id")
        );
        for at in 16..length - 7 {
            let mut damaged = header.clone();
            damaged[at] ^= 1;
            assert_eq!(tlv::of_header(&damaged), None, "byte {at}");
        }
        let sum = header.split_off(length - 4);
        header.extend([0; 4]);
        assert_eq!(sum, crc32c(&header).to_be_bytes());
    }
}

#[test]
fn the_senders_server_name_is_kept_and_not_doubled() {
    let theirs = b"\x02\0\x06b.test";
    let header = tlv::encode(addresses("192.0.2.1:1"), Some(b"a.test"), theirs);
    assert_eq!(tlv::of_header(&header), Some(&theirs[..]));
}

#[test]
fn malformed_tlvs_are_refused() {
    let twice = [CHECKSUM, CHECKSUM].concat();
    let huge = [&b"\xea\xff\x00"[..], &[0; 0xff00]].concat();
    for tlvs in [
        &b"\xea"[..],
        b"\xea\0",
        b"\xea\0\x02a",
        b"\x03\0\x01a",
        &twice,
        &huge,
    ] {
        let header = tlv::encode(addresses("192.0.2.1:1"), None, tlvs);
        assert_eq!(
            tlv::of_header(&header),
            None,
            "{:.40}",
            tlvs.escape_ascii().to_string()
        );
    }
    assert_eq!(tlv::of_header(b"PROXY UNKNOWN\r\n"), Some(&[][..]));
}
