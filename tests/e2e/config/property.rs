//! No text panics the parser, and whatever it accepts can be built.

use ringlb::config::changes;
use ringlb::ring::{Node, Ring};

use super::{EVERYTHING, parse, valid};

#[rustfmt::skip]
const AWKWARD: &[&str] = &[
    "", "0", "-1", "1", "1e400", "nan", "0.0001", "99999999999999999999999999999999999999999", "0xffffffff",
    "true", "[]", "[[]]", "{}", "[{}]", "1979-05-27T07:32:00Z", "''", "' '", "'off'", "':'", "'*'", "'*.'", "'.'",
    "'[]:1'", "'[::1%7]:1'", "'::/0'", "'::ffff:0:0/95'", "'unix:'", "'unix:..'", "'_'", "'xn--é'", "'e\u{301}\u{200d}'",
    "'18446744073709551615s 1000ms'", "'18446744073709551615s 999999999ns 1ns'", "'0.00000000000000000001s'",
    "'nginx'", "'md5'", "'none'", "\"\\u0000\"", "'''\n漢\t字\n'''", "'\u{feff}'", "\"", "\0",
];

/// One small edit: of a value, a line or a byte.
fn mutate(text: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let at = random.usize(..=text.len());
    let next = |from: usize, stops: &[u8]| {
        let distance = text[from..].iter().position(|byte| stops.contains(byte));
        distance.map_or(text.len(), |distance| from + distance)
    };
    let awkward = random.choice(AWKWARD).unwrap();
    let (range, replacement) = match random.u8(..10) {
        0..=4 => {
            let start = next(at, b"=");
            (
                start..next(start, b",}\n"),
                format!("= {awkward}").into_bytes(),
            )
        }
        5 | 6 => {
            let start = next(at, b"\n");
            (start..next(text.len().min(start + 1), b"\n"), Vec::new())
        }
        7 => (at..at, awkward.as_bytes().to_vec()),
        8 => (at..text.len().min(at + 1), vec![random.u8(..)]),
        _ => (at..text.len(), Vec::new()),
    };
    text.splice(range, replacement);
}

#[test]
fn mutated_files_are_refused_in_one_line_or_accepted_whole() {
    let original = valid(EVERYTHING);
    let mut random = fastrand::Rng::with_seed(1);
    let (mut accepted, mut refused) = (0, 0);
    for _ in 0..1500 {
        let mut text = EVERYTHING.as_bytes().to_vec();
        for _ in 0..random.u8(1..3) {
            mutate(&mut text, &mut random);
        }
        match parse(&text) {
            Ok(config) => {
                accepted += 1;
                assert_eq!(changes(&original, &config).is_empty(), original == config);
                for pool in &config.pools {
                    let nodes = pool
                        .upstreams
                        .iter()
                        .map(|upstream| Node::new(&*upstream.name, upstream.weight));
                    Ring::new(pool.policy.layout, pool.policy.points, nodes.collect()).unwrap();
                }
            }
            Err(diagnostic) => {
                refused += 1;
                assert!(
                    !diagnostic.reason().contains(char::is_control),
                    "{diagnostic}"
                );
                assert!(
                    diagnostic.to_string().contains(&diagnostic.at()),
                    "{diagnostic}"
                );
            }
        }
    }
    assert!(
        accepted > 100 && refused > 100,
        "{accepted} accepted, {refused} refused"
    );
}

#[test]
fn every_awkward_duration_and_address_is_survived() {
    let keys = [
        "\"10s\"",
        "\"*:7000\"",
        "\"192.0.2.1:443\"",
        "\"10.0.0.0/8\"",
        "\"www.example.com\"",
        "\"example.com\"",
    ];
    for written in keys {
        for awkward in AWKWARD {
            if let Err(diagnostic) = parse(EVERYTHING.replace(written, awkward)) {
                assert!(
                    diagnostic.at().starts_with("/etc/lb/lb.toml:"),
                    "{diagnostic}"
                );
            }
        }
    }
}
