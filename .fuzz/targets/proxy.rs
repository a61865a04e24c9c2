//! A PROXY header ends in one place whatever follows it, and its addresses can be passed on.
#![no_main]

use ringlb::wire::MAX_PREAMBLE;
use ringlb::wire::proxy::{Parsed, Version, encode, parse};
use ringlb::wire::tlv;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = parse(bytes);
    let first = (0..=bytes.len())
        .map(|end| (end, parse(&bytes[..end])))
        .find(|(_, parsed)| *parsed != Parsed::NeedMore);
    let Some((end, first)) = first else {
        return assert!(bytes.len() < MAX_PREAMBLE);
    };
    assert_eq!(first, whole, "after {end} bytes");
    let Parsed::Header { length, addresses } = whole else {
        return;
    };
    assert!(length == end && length <= MAX_PREAMBLE);
    if let Some(tlvs) = tlv::of_header(&bytes[..length]) {
        let header = tlv::encode(addresses, None, tlvs);
        assert_eq!(tlv::of_header(&header).map(<[u8]>::len), Some(tlvs.len()));
    }
    for version in [Version::V1, Version::V2] {
        let header = encode(version, addresses, Some(&bytes[length..]));
        let length = header.len();
        assert_eq!(parse(&header), Parsed::Header { length, addresses });
    }
});
