//! What an upstream answers to a health check.

use std::ops::Range;

use super::may_open_with;

/// The most of a reply that a check looks at.
pub const MAX_REPLY: usize = 16 * 1024;
const LONGEST_EXCERPT: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HttpStatus {
    NeedMore,
    NotHttp,
    Code(u16),
}

/// The status of the HTTP/1 response that opens `bytes`, after any interim ones such as 103.
pub fn http_status(bytes: &[u8]) -> HttpStatus {
    final_response(bytes).map_or(HttpStatus::NeedMore, status_line)
}

/// Where in `bytes` that response's status line and headers are, once they are whole.
pub fn http_head(bytes: &[u8]) -> Option<Range<usize>> {
    let response = final_response(bytes)?;
    let body = after_headers(response)?;
    Some(bytes.len() - response.len()..bytes.len() - body.len())
}

fn final_response(mut bytes: &[u8]) -> Option<&[u8]> {
    while let HttpStatus::Code(100 | 102..=199) = status_line(bytes) {
        bytes = after_headers(bytes)?;
    }
    Some(bytes)
}

fn status_line(bytes: &[u8]) -> HttpStatus {
    const OPENING: &[u8] = b"HTTP/1.";
    if !may_open_with(bytes, OPENING) {
        return HttpStatus::NotHttp;
    }
    match bytes
        .get(OPENING.len()..)
        .and_then(<[u8]>::first_chunk::<6>)
    {
        None => HttpStatus::NeedMore,
        Some([b'0'..=b'9', b' ', code @ .., b' ' | b'\r' | b'\n']) => three_digits(code),
        Some(_) => HttpStatus::NotHttp,
    }
}

fn three_digits(code: &[u8; 3]) -> HttpStatus {
    if !code.iter().all(u8::is_ascii_digit) {
        return HttpStatus::NotHttp;
    }
    HttpStatus::Code(code.iter().fold(0, |n, d| n * 10 + u16::from(d - b'0')))
}

fn after_headers(bytes: &[u8]) -> Option<&[u8]> {
    let mut length = 0;
    for line in bytes.split_inclusive(|&byte| byte == b'\n') {
        length += line.len();
        if matches!(line, b"\r\n" | b"\n") {
            return bytes.get(length..);
        }
    }
    None
}

/// Where `wanted` first ends in `reply`, given that the first `searched` bytes did not hold it.
pub fn find_end(reply: &[u8], wanted: &[u8], searched: usize) -> Option<usize> {
    let from = searched.saturating_sub(wanted.len());
    let start = memchr::memmem::find(reply.get(from..)?, wanted)?;
    Some(from + start + wanted.len())
}

/// The start of `bytes` in quotes, as printable ASCII.
pub fn excerpt(bytes: &[u8]) -> String {
    match bytes.split_at_checked(LONGEST_EXCERPT) {
        Some((start, [_, ..])) => format!("\"{}\"...", start.escape_ascii()),
        _ => format!("\"{}\"", bytes.escape_ascii()),
    }
}
