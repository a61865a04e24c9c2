//! From the bytes that an editor saved to text.

/// Decodes UTF-8, UTF-16 or UTF-32 and gives every line a plain `\n`. Bytes that are not valid
/// become U+FFFD, which is harmless in a comment and refused in a value.
pub(super) fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    let text = characters(bytes)?;
    Ok(match text.contains('\r') {
        true => text.replace("\r\n", "\n").replace('\r', "\n"),
        false => text,
    })
}

/// As `decode`, but with the line ends as they are.
pub fn characters(bytes: &[u8]) -> Result<String, &'static str> {
    let mut text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        // The strict way is many times as fast.
        _ => str::from_utf8(bytes)
            .map_or_else(|_| String::from_utf8_lossy(bytes).into(), String::from),
    };
    // Old Windows tools end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\x1a').len());
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, &'static str> {
    let (units, []) = bytes.as_chunks() else {
        return Err("the file starts as UTF-16 but ends in half a character; save it as UTF-8");
    };
    let characters = char::decode_utf16(units.iter().copied().map(unit));
    Ok(characters
        .map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect())
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, &'static str> {
    let (units, []) = bytes.as_chunks() else {
        return Err("the file starts as UTF-32 but ends in part of a character; save it as UTF-8");
    };
    let characters = units.iter().copied().map(unit).map(char::from_u32);
    Ok(characters
        .map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect())
}
