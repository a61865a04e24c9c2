//! What a PostgreSQL client says before its ClientHello, or instead of it.

use std::ops::RangeInclusive;

use super::may_open_with;

pub const REQUEST_LENGTH: usize = 8;
/// The length, then the code 1234.5679.
pub const SSL_REQUEST: [u8; REQUEST_LENGTH] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
const GSS_ENCRYPTION_REQUEST: [u8; REQUEST_LENGTH] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x30];

/// 1234.5678.
const CANCEL_CODE: [u8; 4] = [0x04, 0xd2, 0x16, 0x2e];
/// The length, the code, a process id, and a key of 4 to 256 bytes.
const CANCEL_LENGTHS: RangeInclusive<usize> = 16..=268;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    NeedMore,
    Ssl,
    GssEncryption,
    /// Cancels a query on another connection. It takes this many bytes in all.
    Cancel(usize),
    /// A plain start-up, or a direct TLS hello.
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
        cancel(bytes).unwrap_or(Request::Other)
    }
}

/// `None` if `bytes` cannot open a cancel request.
fn cancel(bytes: &[u8]) -> Option<Request> {
    let Some((length, rest)) = bytes.split_first_chunk() else {
        let may_be = may_open_with(bytes, &[0, 0, 0]) || may_open_with(bytes, &[0, 0, 1]);
        return may_be.then_some(Request::NeedMore);
    };
    let length = u32::from_be_bytes(*length) as usize;
    (CANCEL_LENGTHS.contains(&length) && may_open_with(rest, &CANCEL_CODE)).then_some(
        match bytes.len() {
            REQUEST_LENGTH.. => Request::Cancel(length),
            _ => Request::NeedMore,
        },
    )
}
