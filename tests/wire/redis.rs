use ringlb::wire::redis::{NotRedis, Reply, command, info_field, parse};

use crate::{damaged, for_all};

const REPLIES: [(&str, Reply); 4] = [
    ("+PONG\r\n", Reply::Text(b"PONG")),
    ("-LOADING data\r\n", Reply::Error(b"LOADING data")),
    ("$4\r\na\r\nb\r\n", Reply::Text(b"a\r\nb")),
    ("$0\r\n\r\n", Reply::Text(b"")),
];

#[test]
fn a_reply_is_known_at_its_end_and_no_sooner() {
    for (bytes, reply) in REPLIES {
        for end in 0..bytes.len() {
            assert_eq!(parse(&bytes.as_bytes()[..end]), Ok(None));
        }
        assert_eq!(
            parse(format!("{bytes}+").as_bytes()),
            Ok(Some((reply, bytes.len())))
        );
    }
    for other in [
        "HTTP/1.1",
        "*1\r\n",
        "$-1\r\n",
        "$99999999999\r\n",
        "$1\r\nabc",
    ] {
        assert_eq!(parse(other.as_bytes()), Err(NotRedis), "{other}");
    }
}

#[test]
fn a_damaged_reply_never_claims_more_bytes_than_it_has() {
    for_all(
        damaged(REPLIES.map(|(bytes, _)| bytes.into()).into()),
        |bytes| {
            assert!(!matches!(parse(&bytes), Ok(Some((_, length))) if length > bytes.len()));
        },
    );
}

#[test]
fn a_word_stays_one_word_and_a_field_is_found_by_its_whole_name() {
    assert_eq!(
        command(&[b"AUTH", b"a\r\nb"]),
        b"*2\r\n$4\r\nAUTH\r\n$4\r\na\r\nb\r\n"
    );
    assert_eq!(
        info_field(b"roles:2\r\nrole:slave\r\n", "role"),
        Some(&b"slave"[..])
    );
}
