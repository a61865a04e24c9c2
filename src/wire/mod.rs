//! Parsers and encoders for what precedes the relayed bytes, and for replies to checks. No I/O.

pub mod body;
pub mod hello;
pub mod mysql;
pub mod postgres;
pub mod protocol;
pub mod proxy;
pub mod redis;
pub mod reply;
pub mod text;
pub mod tlv;

/// The most that a ClientHello, with its record headers, or a PROXY header may take.
pub const MAX_PREAMBLE: usize = 64 * 1024;

/// Whether `bytes` match `opening` as far as both go.
fn may_open_with(bytes: &[u8], opening: &[u8]) -> bool {
    bytes.iter().zip(opening).all(|(seen, due)| seen == due)
}
