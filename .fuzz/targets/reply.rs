//! A reply to a check reads the same however it arrives, and is quoted as short, plain text.
#![no_main]

use ringlb::wire::body::Body;
use ringlb::wire::reply::{HttpStatus, excerpt, find_end, http_head, http_status};

libfuzzer_sys::fuzz_target!(|reply: &[u8]| {
    let size = 1 + reply.len() / 32;
    let ends = || (0..reply.len()).step_by(size).chain([reply.len()]);

    let whole = http_status(reply);
    for end in ends() {
        let early = http_status(&reply[..end]);
        assert!(early == HttpStatus::NeedMore || early == whole, "at {end}");
    }

    if let Some(head) = http_head(reply) {
        let decode = |size| {
            let (mut body, mut content) = (Body::after(&reply[head.clone()]), Vec::new());
            for piece in reply[head.end..].chunks(size) {
                body.decode(piece, &mut content);
            }
            (body, content)
        };
        assert_eq!(decode(size), decode(usize::MAX));
    }

    let (text, wanted) = reply.split_at(reply.len().saturating_sub(3));
    let found = ends().any(|end| {
        let searched = end.saturating_sub(size);
        find_end(&text[..end.min(text.len())], wanted, searched).is_some()
    });
    let is_there = (0..=text.len()).any(|start| text[start..].starts_with(wanted));
    assert_eq!(found, is_there);

    let quoted = excerpt(reply);
    assert!(quoted.len() < 256 && quoted.bytes().all(|byte| matches!(byte, b' '..=b'~')));
});
