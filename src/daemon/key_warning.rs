//! Keys that a person asks about, and that no client could have.

use std::net::IpAddr;

/// Any text has a place on the ring, so a mistyped key would get an answer that looks right.
pub fn key_warning(key: &str) -> Option<String> {
    if key.parse::<IpAddr>().is_ok() {
        return None;
    }
    let name = key.strip_suffix('.').unwrap_or(key);
    let is_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        (1..=63).contains(&label.len()) && label.bytes().all(is_allowed)
    };
    let is_number = |label: &str| !label.is_empty() && label.bytes().all(|b| b.is_ascii_digit());
    let advice = if key.starts_with('#') {
        "a key file has no comments"
    } else if key.contains(|c: char| c.is_whitespace() || c == ',' || c == ';') {
        "give one key on each line, and nothing else"
    } else if key.contains([':', '/', '[']) {
        "write an address or a name without port, brackets or prefix length"
    } else if name.rsplit('.').next().is_some_and(is_number) {
        "an IPv4 address has four numbers from 0 to 255, without leading zeros"
    } else if !key.is_ascii() {
        "clients send such a name in its xn-- form"
    } else if !name.split('.').all(is_label) {
        "a server name has letters, digits, `-` and `_`, with dots between its parts"
    } else {
        return None;
    };
    Some(format!(
        "`{key}` is no address, and is hashed as a server name that no client sends; {advice}"
    ))
}
