//! PostgreSQL's first request is told within its eight bytes, and never told otherwise later.
#![no_main]

use ringlb::wire::postgres::{REQUEST_LENGTH, Request, SSL_REQUEST, parse};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = parse(bytes);
    assert_eq!(whole == Request::Ssl, bytes.starts_with(&SSL_REQUEST));
    for end in 0..=bytes.len().min(2 * REQUEST_LENGTH) {
        match parse(&bytes[..end]) {
            Request::NeedMore => assert!(end < REQUEST_LENGTH),
            early => assert_eq!(early, whole, "after {end} bytes"),
        }
    }
});
