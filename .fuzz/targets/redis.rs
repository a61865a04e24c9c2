//! A Redis reply reads the same however it arrives.
#![no_main]

use ringlb::wire::redis::{Reply, info_field, parse};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = parse(bytes);
    for end in (0..bytes.len()).step_by(1 + bytes.len() / 32) {
        let early = parse(&bytes[..end]);
        assert!(early == Ok(None) || early == whole, "at {end}");
    }
    if let Ok(Some((Reply::Text(text) | Reply::Error(text), length))) = whole {
        assert!(bytes[..length].ends_with(&[text, b"\r\n"].concat()));
        assert!(info_field(text, "role").is_none_or(|role| !role.contains(&b'\n')));
    }
});
