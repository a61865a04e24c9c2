use proptest::collection::vec;
use ringlb::wire::reply::{HttpStatus, excerpt, find_end, http_status};

use crate::{damaged, for_all};

const DECISIVE: [(&str, HttpStatus); 9] = [
    ("HTTP/1.1 200 ", HttpStatus::Code(200)),
    ("HTTP/1.0 503\r", HttpStatus::Code(503)),
    ("HTTP/1.1 204\n", HttpStatus::Code(204)),
    ("HTTP/1.1 101 ", HttpStatus::Code(101)),
    (
        "HTTP/1.1 100 Go\n\nHTTP/1.1 103 Hints\r\nLink: x\r\n\r\nHTTP/1.1 404 ",
        HttpStatus::Code(404),
    ),
    ("S", HttpStatus::NotHttp),
    ("HTTP/2", HttpStatus::NotHttp),
    ("HTTP/1.1 2000", HttpStatus::NotHttp),
    ("HTTP/1.1 +20 ", HttpStatus::NotHttp),
];

#[test]
fn a_status_is_known_at_its_end_and_no_sooner() {
    for (reply, status) in DECISIVE {
        for end in 0..reply.len() {
            assert_eq!(http_status(&reply.as_bytes()[..end]), HttpStatus::NeedMore);
        }
        assert_eq!(http_status(reply.as_bytes()), status, "{reply}");
    }
}

#[test]
fn no_reply_panics_or_is_quoted_raw() {
    let samples = DECISIVE.map(|(reply, _)| format!("{reply}OK\r\n").into_bytes());
    for_all(damaged(samples.into()), |bytes| {
        assert!(!matches!(http_status(&bytes), HttpStatus::Code(1000..)));
        assert!(excerpt(&bytes).bytes().all(|b| (b' '..=b'~').contains(&b)));
    });
    assert_eq!(excerpt(b"-ERR \"x\"\x1b\r\n"), r#""-ERR \"x\"\x1b\r\n""#);
    assert_eq!(excerpt(&[b'a'; 61]), format!("\"{}\"...", "a".repeat(60)));
}

#[test]
fn a_search_in_steps_finds_what_a_whole_one_does() {
    let letters = |count| vec(b'a'..b'd', count);
    for_all(
        (letters(0..30), letters(1..5), 1..8usize),
        |(reply, wanted, step)| {
            let mut starts = (0..reply.len()).step_by(step);
            let found =
                starts.find_map(|at| find_end(&reply[..reply.len().min(at + step)], &wanted, at));
            assert_eq!(
                found,
                reply
                    .windows(wanted.len())
                    .position(|part| part == wanted)
                    .map(|start| start + wanted.len())
            );
        },
    );
}
