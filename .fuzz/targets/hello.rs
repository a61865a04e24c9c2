//! A ClientHello reads the same however it arrives, and as rustls reads it.
#![no_main]

use ringlb::wire::MAX_PREAMBLE;
use ringlb::wire::hello::{Extent, Hello, Parser, Progress, extent};
use rustls::server::Acceptor;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = Parser::default().advance(bytes);
    assert!(whole != Progress::NeedMore || bytes.len() < MAX_PREAMBLE);
    let any_size = 2 + usize::from(bytes.last().copied().unwrap_or(0));
    for size in [1, any_size] {
        assert_eq!(in_pieces(bytes, size), whole, "in pieces of {size}");
    }

    // A retry must never repeat what follows a hello.
    if extent(bytes) == Extent::Whole {
        assert_eq!(extent(&bytes[..bytes.len() - 1]), Extent::Part);
        assert_eq!(extent(&[bytes, &[0]].concat()), Extent::Other);
    }

    let Some(theirs) = as_rustls_reads(&bytes[..bytes.len().min(MAX_PREAMBLE)]) else {
        return;
    };
    let Progress::Found(mut ours) = whole else {
        panic!("{whole:?}, but rustls found {theirs:?}");
    };
    // rustls gives the name in lower case and without a last dot.
    if let Some(name) = &mut ours.name {
        name.make_ascii_lowercase();
        name.pop_if(|last| *last == b'.');
    }
    assert_eq!(ours, theirs);
});

fn in_pieces(bytes: &[u8], size: usize) -> Progress {
    let mut parser = Parser::default();
    let ends = (0..bytes.len()).step_by(size).chain([bytes.len()]);
    ends.map(|end| parser.advance(&bytes[..end]))
        .find(|progress| *progress != Progress::NeedMore)
        .unwrap_or(Progress::NeedMore)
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
