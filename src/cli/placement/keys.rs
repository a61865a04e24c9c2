//! Reads keys, one a line, in constant memory and however the file was saved.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use super::Failure;
use crate::cli::warn;
use crate::daemon::key_warning::key_warning;
use crate::logging::printable;

/// Four times the longest server name.
const MAX_LINE_BYTES: usize = 1024;
const READ_BYTES: usize = 64 * 1024;

pub struct KeyFile {
    name: String,
    input: Box<dyn Read>,
}

impl KeyFile {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, Failure> {
        if path == "-" {
            let (name, input) = ("stdin".into(), Box::new(io::stdin()));
            return Ok(Self { name, input });
        }
        let name = printable(&path.to_string_lossy()).into_owned();
        let input = Box::new(File::open(path).map_err(|error| unreadable(&name, &error))?);
        Ok(Self { name, input })
    }

    /// Gives `take` the keys as they arrive, so that a pipe gets its answers at once.
    pub fn for_each_batch(
        mut self,
        mut take: impl FnMut(&[&str]) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut buffer = vec![0; READ_BYTES];
        let mut decoder = Decoder::default();
        let mut lines = Lines::default();
        let mut text = Vec::new();
        loop {
            let length = match self.input.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome.map_err(|error| unreadable(&self.name, &error))?,
            };
            let at_end = length == 0;
            decoder.decode(&buffer[..length], at_end, &mut text);
            let mut keys = Vec::new();
            let outcome = lines.split(&text, at_end, &mut keys);
            take(&keys)?;
            let at_line =
                |why| Failure::Message(format!("{}:{}: {why}", self.name, lines.ended + 1));
            text.drain(..outcome.map_err(at_line)?);
            if at_end {
                return Ok(());
            }
        }
    }
}

/// Warns of the first few keys that no client could have, once for each.
#[derive(Default)]
pub struct Warnings(HashSet<String>);

impl Warnings {
    const MOST: usize = 5;

    pub fn look_at(&mut self, keys: &[&str]) {
        let mut warnings = keys.iter().filter_map(|key| key_warning(key));
        while self.0.len() <= Self::MOST
            && let Some(warning) = warnings.next()
        {
            if self.0.insert(warning.clone()) {
                let is_last = self.0.len() > Self::MOST;
                warn(if is_last {
                    "there are more such keys"
                } else {
                    &warning
                });
            }
        }
    }
}

fn unreadable(name: &str, error: &io::Error) -> Failure {
    Failure::Message(format!("cannot read {name}: {error}"))
}

/// Also drops the byte-order marks of files that were joined, and the end mark of DOS.
pub fn trim(line: &str) -> &str {
    line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\x1a'))
}

#[derive(Debug, thiserror::Error)]
enum BadLine {
    #[error("this line is over {MAX_LINE_BYTES} bytes long; put one key on each line")]
    TooLong,
    #[error("this line is not text in UTF-8 or UTF-16; save the keys as UTF-8")]
    NotText,
}

#[derive(Default)]
struct Lines {
    ended: u64,
    after_carriage_return: bool,
}

impl Lines {
    /// Adds the keys of the finished lines, and returns how many bytes those were.
    fn split<'a>(
        &mut self,
        text: &'a [u8],
        at_end: bool,
        keys: &mut Vec<&'a str>,
    ) -> Result<usize, BadLine> {
        let is_ending = |byte: &u8| matches!(byte, b'\n' | b'\r');
        let mut used = 0;
        for piece in text.split_inclusive(is_ending) {
            let finished = piece.last().is_some_and(is_ending);
            let line = &piece[..piece.len() - usize::from(finished)];
            if line.contains(&0) {
                return Err(BadLine::NotText);
            }
            if line.len() > MAX_LINE_BYTES {
                return Err(BadLine::TooLong);
            }
            if !finished && !at_end {
                break;
            }
            let key = trim(str::from_utf8(line).map_err(|_| BadLine::NotText)?);
            if !key.is_empty() {
                keys.push(key);
            }
            self.ended += u64::from(!(self.after_carriage_return && piece == b"\n"));
            self.after_carriage_return = piece.ends_with(b"\r");
            used += piece.len();
        }
        Ok(used)
    }
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

/// Turns the input into UTF-8. What is malformed stays so, and is reported with its line.
#[derive(Default)]
struct Decoder {
    encoding: Option<Encoding>,
    held: Vec<u8>,
}

impl Decoder {
    const MALFORMED: u8 = 0xff;

    fn decode(&mut self, bytes: &[u8], at_end: bool, text: &mut Vec<u8>) {
        self.held.extend_from_slice(bytes);
        let encoding = match (self.encoding, &self.held[..]) {
            (Some(known), _) => known,
            (None, [0xff, 0xfe, ..] | [_, 0, ..]) => Encoding::Utf16(u16::from_le_bytes),
            (None, [0xfe, 0xff, ..] | [0, _, ..]) => Encoding::Utf16(u16::from_be_bytes),
            (None, [] | [_]) if !at_end => return,
            (None, _) => Encoding::Utf8,
        };
        self.encoding = Some(encoding);
        let Encoding::Utf16(unit) = encoding else {
            return text.append(&mut self.held);
        };
        let mut pairs = self.held.as_chunks().0;
        // A leading surrogate waits for its partner.
        if let [before @ .., last] = pairs
            && (0xd800..0xdc00).contains(&unit(*last))
        {
            pairs = before;
        }
        for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
            match decoded {
                Ok(c) => text.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
                Err(_) => text.push(Self::MALFORMED),
            }
        }
        self.held.drain(..2 * pairs.len());
        if at_end && !self.held.is_empty() {
            text.push(Self::MALFORMED);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_cut_at(bytes: &[u8], cut: usize) -> Result<Vec<String>, Failure> {
        let part = |bytes: &[u8]| io::Cursor::new(bytes.to_vec());
        let input = Box::new(part(&bytes[..cut]).chain(part(&bytes[cut..])));
        let (name, mut keys) = ("keys".into(), Vec::new());
        KeyFile { name, input }.for_each_batch(|batch| {
            keys.extend(batch.iter().map(|key| key.to_string()));
            Ok(())
        })?;
        Ok(keys)
    }

    #[test]
    fn a_file_cut_at_any_byte_reads_alike() {
        let text = "\u{feff}a\r\n\r\n é𝄞\t\rb c\nd";
        let utf16 = |order: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(order));
        let (little, big) = (utf16(u16::to_le_bytes), utf16(u16::to_be_bytes));
        for bytes in [text.as_bytes(), &little, &big, &little[2..], &big[2..]] {
            for cut in 0..bytes.len() {
                assert_eq!(read_cut_at(bytes, cut).unwrap(), ["a", "é𝄞", "b c", "d"]);
            }
        }
    }

    #[test]
    fn a_bad_line_is_numbered_wherever_the_file_is_cut() {
        for bytes in [
            &b"a\r\n\r\n\xe9\n"[..],
            b"\xff\xfe\n\0\n\0\x00\xd8",
            b"\n\0\r\0a",
        ] {
            for cut in 0..bytes.len() {
                let outcome = read_cut_at(bytes, cut);
                assert!(
                    matches!(&outcome, Err(Failure::Message(text)) if text.starts_with("keys:3:")),
                    "{outcome:?}"
                );
            }
        }
    }
}
