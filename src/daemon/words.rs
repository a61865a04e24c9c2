//! Quantities in sentences.

/// For a noun whose plural ends in `s`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn connections(count: u64) -> String {
    counted(count, "connection")
}

/// In its two largest units.
pub fn duration(seconds: f64) -> String {
    let s = seconds as u64;
    match s {
        ..60 => format!("{s}s"),
        60..3600 => format!("{}m {}s", s / 60, s % 60),
        3600..86_400 => format!("{}h {}m", s / 3600, s % 3600 / 60),
        _ => format!("{}d {}h", s / 86_400, s % 86_400 / 3600),
    }
}
