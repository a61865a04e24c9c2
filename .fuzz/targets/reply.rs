//! A reply to a check reads the same however it arrives, and is quoted as short, plain text.
#![no_main]

use ringlb::wire::reply::{HttpStatus, contains, excerpt, http_status};

libfuzzer_sys::fuzz_target!(|reply: &[u8]| {
    let size = 1 + reply.len() / 32;
    let ends = || (0..reply.len()).step_by(size).chain([reply.len()]);

    let whole = http_status(reply);
    for end in ends() {
        let early = http_status(&reply[..end]);
        assert!(early == HttpStatus::NeedMore || early == whole, "at {end}");
    }

    let (text, wanted) = reply.split_at(reply.len().saturating_sub(3));
    let found = ends().any(|end| {
        let searched = end.saturating_sub(size);
        contains(&text[..end.min(text.len())], wanted, searched)
    });
    let is_there = (0..=text.len()).any(|start| text[start..].starts_with(wanted));
    assert_eq!(found, is_there);

    let quoted = excerpt(reply);
    assert!(quoted.len() < 256 && quoted.bytes().all(|byte| matches!(byte, b' '..=b'~')));
});
