//! Finds the server name and protocols in a TLS ClientHello.
//!
//! Judging the hello is the upstream's job. Whatever some TLS server might accept is read here,
//! because a hello that we gave up on would go past its route to the listener's fallback pool.

use super::{MAX_PREAMBLE, may_open_with};

/// The content type `handshake`, and the major version of everything since SSL 3.
pub(super) const RECORD_OPENING: [u8; 2] = [22, 3];
const RECORD_HEADER: usize = 5;
const MESSAGE_HEADER: usize = 4;
const CLIENT_HELLO: u8 = 1;
const VERSION_AND_RANDOM: usize = 2 + 32;
const SERVER_NAME: usize = 0;
const HOST_NAME: usize = 0;
const ALPN: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    /// As sent: any bytes, in any letter case, but never empty.
    pub name: Option<Vec<u8>>,
    /// ALPN, in the client's order.
    pub protocols: Vec<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    NeedMore,
    Found(Hello),
    /// Another protocol, or a hello too broken to hold a name.
    NotTls,
    /// The hello cannot end within [`MAX_PREAMBLE`] bytes.
    TooLarge,
}

/// Steps over records as they arrive, and reads the hello once, when it is whole.
#[derive(Clone, Debug, Default)]
pub struct Parser {
    /// Where the first unfinished record starts.
    record_start: usize,
    /// How much of the message the records before that one hold.
    passed: usize,
    /// The message's type and length, which may themselves span records.
    header: [u8; MESSAGE_HEADER],
}

impl Parser {
    /// `bytes` is all that the client has sent, so each call's extends the last's.
    pub fn advance(&mut self, bytes: &[u8]) -> Progress {
        let bytes = up_to(bytes, MAX_PREAMBLE);
        loop {
            let rest = bytes.get(self.record_start..).unwrap_or_default();
            if !may_open_with(rest, &RECORD_OPENING) {
                return Progress::NotTls;
            }
            let Some((declared, fragment)) = record(rest) else {
                break;
            };
            if let Some(outcome) = self.outcome(bytes, fragment) {
                return outcome;
            }
            if fragment.len() < declared {
                break;
            }
            self.record_start += RECORD_HEADER + declared;
            self.passed += declared;
        }
        match bytes.len() {
            MAX_PREAMBLE => Progress::TooLarge,
            _ => Progress::NeedMore,
        }
    }

    /// The outcome, if `fragment`, what has come of the current record, settles it.
    fn outcome(&mut self, bytes: &[u8], fragment: &[u8]) -> Option<Progress> {
        for (slot, byte) in self.header.iter_mut().skip(self.passed).zip(fragment) {
            *slot = *byte;
        }
        let arrived = self.passed + fragment.len();
        if arrived > 0 && self.header[0] != CLIENT_HELLO {
            return Some(Progress::NotTls);
        }
        if arrived < MESSAGE_HEADER {
            return None;
        }
        let length = MESSAGE_HEADER + big_endian(&self.header[1..]);
        if RECORD_HEADER + length > MAX_PREAMBLE {
            return Some(Progress::TooLarge);
        }
        if arrived < length {
            return None;
        }
        let hello = match self.passed {
            0 => read_message(up_to(fragment, length)),
            _ => read_message(&join_fragments(bytes, length)),
        };
        Some(hello.map_or(Progress::NotTls, Progress::Found))
    }
}

/// How much of a ClientHello some bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// The start of one.
    Part,
    /// One, with nothing behind it.
    Whole,
    /// Another protocol, or a hello and more, such as early data.
    Other,
}

pub fn extent(bytes: &[u8]) -> Extent {
    let mut parser = Parser::default();
    match parser.advance(bytes) {
        Progress::NeedMore => Extent::Part,
        Progress::Found(_) => {
            let length = MESSAGE_HEADER + big_endian(&parser.header[1..]);
            let end = parser.record_start + RECORD_HEADER + length - parser.passed;
            match end == bytes.len() {
                true => Extent::Whole,
                false => Extent::Other,
            }
        }
        Progress::NotTls | Progress::TooLarge => Extent::Other,
    }
}

/// Whether a stream that opens with `first` and then `more` may be a ClientHello, by its first
/// record's header alone.
pub fn may_open(first: &[u8], more: &[u8]) -> bool {
    let mut opening = first.iter().chain(more).zip(RECORD_OPENING);
    opening.all(|(&seen, due)| seen == due)
}

/// The declared length of the record that opens `bytes`, and as much of its content as has come.
fn record(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let (header, rest) = bytes.split_first_chunk::<RECORD_HEADER>()?;
    let declared = big_endian(&header[3..]);
    Some((declared, up_to(rest, declared)))
}

fn join_fragments(mut records: &[u8], length: usize) -> Vec<u8> {
    let mut message = Vec::with_capacity(length);
    while message.len() < length
        && let Some((declared, fragment)) = record(records)
    {
        message.extend_from_slice(up_to(fragment, length - message.len()));
        records = records.get(RECORD_HEADER + declared..).unwrap_or_default();
    }
    message
}

fn read_message(message: &[u8]) -> Option<Hello> {
    let mut fields = Fields(message);
    fields.take(MESSAGE_HEADER + VERSION_AND_RANDOM)?;
    let _session = fields.vector(1)?;
    let _cipher_suites = fields.vector(2)?;
    let _compression_methods = fields.vector(1)?;
    let mut hello = Hello::default();
    if fields.0.is_empty() {
        return Some(hello);
    }
    let mut extensions = fields.vector(2)?;
    while let Some((kind, content)) = extensions.number(2).zip(extensions.vector(2)) {
        match kind {
            SERVER_NAME if hello.name.is_none() => hello.name = host_name(content),
            ALPN if hello.protocols.is_empty() => hello.protocols = protocols(content),
            _ => {}
        }
    }
    Some(hello)
}

fn host_name(mut extension: Fields<'_>) -> Option<Vec<u8>> {
    let mut names = extension.vector(2)?;
    loop {
        let (kind, Fields(name)) = (names.number(1)?, names.vector(2)?);
        if kind == HOST_NAME && !name.is_empty() {
            return Some(name.to_vec());
        }
    }
}

fn protocols(mut extension: Fields<'_>) -> Vec<Vec<u8>> {
    let mut list = extension.vector(2).unwrap_or_default();
    std::iter::from_fn(|| list.vector(1))
        .filter(|protocol| !protocol.0.is_empty())
        .map(|protocol| protocol.0.to_vec())
        .collect()
}

/// The unread part of a TLS structure.
#[derive(Default)]
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    fn number(&mut self, width: usize) -> Option<usize> {
        self.take(width).map(big_endian)
    }

    /// A field that opens with its length in `width` bytes.
    fn vector(&mut self, width: usize) -> Option<Self> {
        let length = self.number(width)?;
        self.take(length).map(Fields)
    }
}

fn big_endian(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |n, &byte| n << 8 | usize::from(byte))
}

fn up_to(bytes: &[u8], count: usize) -> &[u8] {
    bytes.get(..count).unwrap_or(bytes)
}
