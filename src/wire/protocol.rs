//! Tells a client's protocol by its first bytes.

use super::hello::RECORD_OPENING;
use super::may_open_with;

const SSH_OPENING: &[u8] = b"SSH-";
const LONGEST_METHOD: usize = 20;
/// A request line that has not ended by here counts as HTTP, and the server may refuse it.
const LONGEST_REQUEST_LINE: usize = 8 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Tls,
    Ssh,
    /// HTTP/1, and HTTP/2 without TLS.
    Http,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Tls, Self::Ssh, Self::Http];

    /// The protocol that `bytes` are known to open.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let mut all = Self::ALL.into_iter();
        all.find(|protocol| protocol.opens(bytes) == Some(true))
    }

    /// `None` while more bytes could decide it either way.
    pub fn opens(self, bytes: &[u8]) -> Option<bool> {
        match self {
            Self::Tls => starts_with(bytes, &RECORD_OPENING),
            Self::Ssh => starts_with(bytes, SSH_OPENING),
            Self::Http => is_request_line(bytes),
        }
    }
}

fn starts_with(bytes: &[u8], opening: &[u8]) -> Option<bool> {
    let agrees = may_open_with(bytes, opening);
    (!agrees || bytes.len() >= opening.len()).then_some(agrees)
}

/// `METHOD target HTTP/`. The method alone would not do: Redis, RTSP and SIP share HTTP's.
fn is_request_line(bytes: &[u8]) -> Option<bool> {
    let is_method = |byte: &&u8| byte.is_ascii_uppercase() || b"-_".contains(byte);
    let method = bytes
        .iter()
        .take_while(is_method)
        .take(LONGEST_METHOD)
        .count();
    if *bytes.get(method)? != b' ' || method == 0 || bytes.starts_with(SSH_OPENING) {
        return Some(false);
    }
    let rest = &bytes[method + 1..];
    let mut target = rest.iter().take(LONGEST_REQUEST_LINE);
    match target.position(|&byte| byte <= b' ') {
        Some(0) => Some(false),
        Some(end) => starts_with(&rest[end..], b" HTTP/"),
        None => (rest.len() >= LONGEST_REQUEST_LINE).then_some(true),
    }
}
