//! What a PostgreSQL client says before its ClientHello.

use super::may_open_with;

pub const REQUEST_LENGTH: usize = 8;
/// The length, then the code 1234.5679.
pub const SSL_REQUEST: [u8; REQUEST_LENGTH] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
const GSS_ENCRYPTION_REQUEST: [u8; REQUEST_LENGTH] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x30];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    NeedMore,
    Ssl,
    GssEncryption,
    /// A plain start-up, a cancel, or a direct TLS hello.
    Other,
}

/// Tells which request opens `bytes`, as early as that is plain.
pub fn parse(bytes: &[u8]) -> Request {
    if bytes.starts_with(&SSL_REQUEST) {
        Request::Ssl
    } else if bytes.starts_with(&GSS_ENCRYPTION_REQUEST) {
        Request::GssEncryption
    } else if may_open_with(bytes, &SSL_REQUEST) {
        // The two requests differ in their last byte only.
        Request::NeedMore
    } else {
        Request::Other
    }
}
