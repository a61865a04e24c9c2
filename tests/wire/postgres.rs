use ringlb::wire::postgres::{REQUEST_LENGTH, Request, SSL_REQUEST, parse};

use crate::{damaged, for_all};

fn request(length: u32, code: u32) -> Vec<u8> {
    [length.to_be_bytes(), code.to_be_bytes()].concat()
}

#[test]
fn each_request_is_told_as_soon_as_it_is_plain() {
    let cases = [
        (request(8, 80877103), Request::Ssl, 8),
        (request(8, 80877104), Request::GssEncryption, 8),
        (request(8, 80877105), Request::Other, 8),
        (request(16, 80877102), Request::Cancel(16), 8),
        (request(268, 80877102), Request::Cancel(268), 8),
        (request(269, 80877102), Request::Other, 4),
        (request(15, 80877102), Request::Other, 4),
        (request(41, 196608), Request::Other, 5),
        (vec![22, 3, 1], Request::Other, 1),
    ];
    for (mut bytes, kind, plain_at) in cases {
        bytes.extend(b"more");
        for end in 0..=bytes.len() {
            let due = if end < plain_at {
                Request::NeedMore
            } else {
                kind
            };
            assert_eq!(parse(&bytes[..end]), due, "{:?}", &bytes[..end]);
        }
    }
}

#[test]
fn eight_bytes_always_decide() {
    for_all(damaged(vec![SSL_REQUEST.to_vec()]), |bytes| {
        assert!(parse(&bytes) != Request::NeedMore || bytes.len() < REQUEST_LENGTH);
    });
}
