use std::cell::Cell;
use std::sync::Arc;

use proptest::prelude::*;
use ringlb::wire::MAX_PREAMBLE;
use ringlb::wire::hello::{Extent, Hello, Parser, Progress, extent};
use rustls::server::Acceptor;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::{damaged, for_all};

fn vector(width: usize, content: &[u8]) -> Vec<u8> {
    [
        &content.len().to_be_bytes()[size_of::<usize>() - width..],
        content,
    ]
    .concat()
}

fn extension(kind: u16, content: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &vector(2, content)].concat()
}

fn server_name(name: &[u8]) -> Vec<u8> {
    extension(0, &vector(2, &[&[0], &vector(2, name)[..]].concat()))
}

/// A TLS 1.0 hello with one cipher suite and no signature algorithms, which rustls refuses.
fn message(extensions: Option<&[Vec<u8>]>) -> Vec<u8> {
    let block = extensions.map_or(Vec::new(), |all| vector(2, &all.concat()));
    let body = [&[3, 1][..], &[7; 32], &[0, 0, 2, 0, 0x2f, 1, 0], &block].concat();
    [&[1], &vector(3, &body)[..]].concat()
}

fn record(fragment: &[u8]) -> Vec<u8> {
    [&[22, 3, 1], &vector(2, fragment)[..]].concat()
}

fn records(message: &[u8], size: usize) -> Vec<u8> {
    message.chunks(size).flat_map(record).collect()
}

/// As a browser's: GREASE, a post-quantum key share, ECH, and the name after all of them.
fn browser_message() -> Vec<u8> {
    message(Some(&[
        extension(0x0a0a, &[]),
        extension(51, &[0x5a; 1700]),
        extension(0xfe0d, &server_name(b"inner.test")),
        extension(16, &vector(2, b"\x02h2\x08http/1.1")),
        server_name(b"My_Host.Example.Test."),
        extension(0x1a1a, &[0]),
    ]))
}

fn browser_hello() -> Progress {
    Progress::Found(Hello {
        name: Some(b"My_Host.Example.Test.".to_vec()),
        protocols: vec![b"h2".to_vec(), b"http/1.1".to_vec()],
    })
}

fn named(name: Option<&[u8]>) -> Progress {
    Progress::Found(Hello {
        name: name.map(<[u8]>::to_vec),
        protocols: Vec::new(),
    })
}

fn parse(bytes: &[u8]) -> Progress {
    Parser::default().advance(bytes)
}

/// The first outcome when `bytes` come `step` at a time, and how many had come by then.
fn drip(bytes: &[u8], step: usize) -> (Progress, usize) {
    let mut parser = Parser::default();
    (0..bytes.len())
        .step_by(step)
        .chain([bytes.len()])
        .map(|end| (parser.advance(&bytes[..end]), end))
        .find(|(progress, _)| *progress != Progress::NeedMore)
        .unwrap_or((Progress::NeedMore, bytes.len()))
}

#[test]
fn every_prefix_needs_more_and_the_whole_is_found() {
    for size in [1, 2, 3, 5, 100, 1000, 16384] {
        let bytes = records(&browser_message(), size);
        assert_eq!(drip(&bytes, 1), (browser_hello(), bytes.len()), "{size}");
        assert_eq!(parse(&bytes), browser_hello(), "{size}");
    }
}

#[test]
fn one_cut_into_segments_or_records_may_fall_anywhere() {
    let message = browser_message();
    let whole = record(&message);
    for cut in 0..message.len() {
        let mut parser = Parser::default();
        assert_eq!(parser.advance(&whole[..cut]), Progress::NeedMore);
        assert_eq!(parser.advance(&whole), browser_hello(), "segment at {cut}");
        let two = [record(&message[..cut]), record(&message[cut..])].concat();
        assert_eq!(parse(&two), browser_hello(), "record at {cut}");
    }
}

#[test]
fn what_follows_the_hello_is_ignored() {
    let early_data = [20, 3, 3, 0, 1, 1, 23, 3, 3, 0xff, 0xff, 1, 2, 3];
    for size in [700, 16384] {
        let mut bytes = [&records(&browser_message(), size)[..], &early_data].concat();
        bytes.resize(2 * MAX_PREAMBLE, 9);
        assert_eq!(parse(&bytes), browser_hello());
        let shared_record = [browser_message(), vec![0xff; 9]].concat();
        assert_eq!(parse(&records(&shared_record, size)), browser_hello());
    }
}

#[test]
fn a_hello_may_have_no_name() {
    for extensions in [None, Some(&[][..]), Some(&[server_name(b"")])] {
        assert_eq!(parse(&record(&message(extensions))), named(None));
    }
}

#[test]
fn a_name_is_given_as_sent_whatever_follows_it() {
    let name = b"a\n\"\x1b[31m<b>\xff\0";
    for next in [vec![], server_name(b"second.test"), vec![0, 16, 0xff, 0xff]] {
        let bytes = record(&message(Some(&[server_name(name), next])));
        assert_eq!(parse(&bytes), named(Some(name)));
    }
}

#[test]
fn other_protocols_are_told_at_the_first_byte_that_differs() {
    let cases: [(&[u8], usize); 7] = [
        (b"GET / HTTP/1.1\r\n", 1),
        (b"SSH-2.0-OpenSSH\r\n", 1),
        (&[0x80, 0x2e, 1, 3, 1], 1),
        (&[22, 2, 0, 0, 9], 2),
        (&[22, 3, 3, 0, 90, 2, 0, 0, 86], 6),
        (&[22, 3, 1, 0, 1, 1, 21, 3, 1], 7),
        (&[22, 3, 1, 0, 6, 1, 0, 0, 2, 3, 3], 11),
    ];
    for (bytes, plain_at) in cases {
        assert_eq!(drip(bytes, 1), (Progress::NotTls, plain_at), "{bytes:?}");
    }
}

#[test]
fn the_limit_counts_record_headers_and_is_exact() {
    let padded = |count| message(Some(&[extension(21, &vec![0; count]), server_name(b"a")]));
    let room = MAX_PREAMBLE - 4 * 5 - padded(0).len();
    let fitting = records(&padded(room), 16384);
    assert_eq!(drip(&fitting, 1), (named(Some(b"a")), MAX_PREAMBLE));
    assert_eq!(
        parse(&records(&padded(room + 1), 16384)),
        Progress::TooLarge
    );

    let announced = [22, 3, 1, 0x40, 0, 1, 1, 0, 0, 3, 3];
    assert_eq!(drip(&announced, 1), (Progress::TooLarge, 9));
    for endless in [records(&padded(room), 1), record(&[]).repeat(20_000)] {
        assert_eq!(drip(&endless, 1), (Progress::TooLarge, MAX_PREAMBLE));
    }
}

#[test]
fn records_already_passed_are_not_looked_at_again() {
    let mut bytes = records(&browser_message(), 10);
    let mut parser = Parser::default();
    assert_eq!(parser.advance(&bytes[..600]), Progress::NeedMore);
    bytes[..600].fill(0);
    assert_eq!(parser.advance(&bytes[..900]), Progress::NeedMore);
}

#[test]
fn no_input_panics_or_depends_on_how_it_arrives() {
    let short = message(Some(&[
        server_name(b"a.test"),
        extension(16, b"\0\x03\x02h2"),
    ]));
    let samples = vec![record(&short), records(&short, 3), records(&short, 40)];
    for_all((damaged(samples), 1..40usize), |(bytes, step)| {
        assert_eq!(drip(&bytes, step).0, parse(&bytes));
    });
}

#[allow(deprecated, reason = "the ring provider has no post-quantum keys")]
fn rustls_message(name: &str, version: &'static rustls::SupportedProtocolVersion) -> Vec<u8> {
    let mut config = ClientConfig::builder_with_protocol_versions(&[version])
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let name = name.to_owned().try_into().unwrap();
    let mut client = ClientConnection::new(Arc::new(config), name).unwrap();
    let mut bytes = Vec::new();
    client.write_tls(&mut bytes).unwrap();
    bytes.split_off(5)
}

fn as_rustls_reads(mut bytes: &[u8]) -> Option<Hello> {
    let mut acceptor = Acceptor::default();
    while acceptor.read_tls(&mut bytes).ok()? > 0 {
        if let Some(accepted) = acceptor.accept().ok()? {
            let hello = accepted.client_hello();
            let protocols = hello.alpn().into_iter().flatten();
            return Some(Hello {
                name: Some(hello.server_name()?.into()),
                protocols: protocols.map(<[u8]>::to_vec).collect(),
            });
        }
    }
    None
}

#[test]
fn where_rustls_finds_a_name_we_find_the_same() {
    let messages = [
        rustls_message("Www.Example.Test", &rustls::version::TLS13),
        rustls_message("under_score.test", &rustls::version::TLS12),
    ];
    let samples = messages.iter().flat_map(|m| [record(m), records(m, 50)]);
    let compared = Cell::new(0);
    for_all(damaged(samples.collect()).no_shrink(), |bytes| {
        let Some(theirs) = as_rustls_reads(&bytes) else {
            return;
        };
        let Progress::Found(mut ours) = parse(&bytes) else {
            panic!("rustls found {theirs:?}");
        };
        // rustls gives the name in lower case and without a last dot.
        let plain = |name: Vec<u8>| {
            name.strip_suffix(b".")
                .unwrap_or(&name)
                .to_ascii_lowercase()
        };
        ours.name = ours.name.map(plain);
        assert_eq!(ours, theirs);
        compared.set(compared.get() + 1);
    });
    assert!(compared.get() > 200, "only {compared:?} had a name");
}

#[test]
fn only_a_hello_with_nothing_behind_it_is_whole() {
    let message = browser_message();
    for size in [1, 7, 1 << 14] {
        let bytes = records(&message, size);
        for cut in [0, 1, 5, 9, bytes.len() / 2, bytes.len() - 1] {
            assert_eq!(extent(&bytes[..cut]), Extent::Part);
        }
        assert_eq!(extent(&bytes), Extent::Whole);
        assert_eq!(extent(&[&bytes[..], &[22]].concat()), Extent::Other);
        let in_its_record = records(&[&message[..], &[0]].concat(), size);
        assert_eq!(extent(&in_its_record), Extent::Other);
    }
    assert_eq!(extent(b"GET / "), Extent::Other);
}
