//! As much of Redis's protocol, RESP2, as a health check needs.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply<'a> {
    /// A simple or a bulk string.
    Text(&'a [u8]),
    /// It starts with a code, such as `LOADING`.
    Error(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotRedis;

pub fn command(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

/// The reply that opens `bytes` and its length, or `None` if it is not whole yet.
pub fn parse(bytes: &[u8]) -> Result<Option<(Reply<'_>, usize)>, NotRedis> {
    if !matches!(bytes, [] | [b'+' | b'-' | b'$', ..]) {
        return Err(NotRedis);
    }
    let Some(end) = bytes.windows(2).position(|pair| pair == b"\r\n") else {
        return Ok(None);
    };
    let (line, after_line) = (&bytes[1..end], end + 2);
    match bytes[0] {
        b'+' => Ok(Some((Reply::Text(line), after_line))),
        b'-' => Ok(Some((Reply::Error(line), after_line))),
        _ => {
            let length = str::from_utf8(line)
                .ok()
                .and_then(|n| n.parse::<u16>().ok());
            let length = usize::from(length.ok_or(NotRedis)?);
            match bytes[after_line..].split_at_checked(length) {
                Some((text, [b'\r', b'\n', ..])) => {
                    Ok(Some((Reply::Text(text), after_line + length + 2)))
                }
                Some((_, [_, _, ..])) => Err(NotRedis),
                _ => Ok(None),
            }
        }
    }
}

/// The value of `name` in the answer to `INFO`.
pub fn info_field<'a>(info: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut lines = info.split(|&byte| byte == b'\n');
    lines.find_map(|line| {
        line.trim_ascii_end()
            .strip_prefix(name.as_bytes())?
            .strip_prefix(b":")
    })
}
