//! Quoting a server in a reason. It may repeat what the check sent, so secrets are taken out.

use crate::wire::reply;
use crate::wire::text::printable;

const MASK: &[u8] = b"***";
/// Anything shorter would be found in every other reply.
const SHORTEST: usize = 4;
/// A server may cut a long secret short. This much of its start counts as the secret.
const TELLING_START: usize = 12;
/// The most characters of a server's own words in a reason.
const LONGEST_MESSAGE: usize = 200;

#[derive(Default)]
pub struct Secrets(Vec<Vec<u8>>);

impl Secrets {
    pub fn add(&mut self, secret: &[u8]) {
        if secret.len() >= SHORTEST {
            self.0.push(secret.to_vec());
        }
    }

    /// For text such as `AUTH hunter2` or `Bearer abcd`, of which a server may repeat one word.
    pub fn add_with_words(&mut self, secret: &[u8]) {
        self.add(secret.trim_ascii());
        for word in secret.split(|byte| byte.is_ascii_whitespace() || b"=\"'&\0".contains(byte)) {
            self.add(word);
        }
    }

    /// The start of a reply that was not understood, in quotes.
    pub fn excerpt(&self, bytes: &[u8]) -> String {
        reply::excerpt(&self.mask(bytes))
    }

    /// The first line of a message for people.
    pub fn message(&self, bytes: &[u8]) -> String {
        let masked = self.mask(bytes.trim_ascii_start());
        let text = String::from_utf8_lossy(&masked);
        let line = text.lines().next().unwrap_or_default().trim_end();
        match line.char_indices().nth(LONGEST_MESSAGE) {
            Some((cut, _)) => format!("{}...", printable(&line[..cut])),
            None => printable(line).into_owned(),
        }
    }

    /// As much of `bytes` as any reason shows, with a mask for each secret.
    fn mask(&self, mut bytes: &[u8]) -> Vec<u8> {
        let mut masked = Vec::new();
        while !bytes.is_empty() && masked.len() <= 4 * LONGEST_MESSAGE {
            let hidden = self
                .0
                .iter()
                .filter_map(|secret| opening(bytes, secret))
                .max();
            masked.extend(hidden.map_or(&bytes[..1], |_| MASK));
            bytes = &bytes[hidden.unwrap_or(1)..];
        }
        masked
    }
}

/// How much of `secret` opens `bytes`, if that is enough to hide.
fn opening(bytes: &[u8], secret: &[u8]) -> Option<usize> {
    let common = bytes.iter().zip(secret).take_while(|(a, b)| a == b).count();
    let is_cut_off = common == bytes.len() && common >= SHORTEST;
    (common >= secret.len().min(TELLING_START) || is_cut_off).then_some(common)
}
