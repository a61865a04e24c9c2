//! Times and limits.

use std::time::Duration;

use crate::config::Timeout;
use crate::import::findings::{Result, quoted};
use crate::import::model::parse_number;

/// A bare number is milliseconds, and 0 is no limit.
pub fn time(text: &str) -> Result<Timeout> {
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let not_a_time = || format!("{} is not a time", quoted(text));
    let number = u64::from(number.parse::<u32>().map_err(|_| not_a_time())?);
    let milliseconds = match unit {
        "us" => number.div_ceil(1000),
        "" | "ms" => number,
        "s" => number * 1000,
        "m" => number * 60_000,
        "h" => number * 3_600_000,
        "d" => number * 86_400_000,
        _ => return Err(not_a_time()),
    };
    Ok((milliseconds > 0).then(|| Duration::from_millis(milliseconds)))
}

/// 0 is no limit.
pub fn limit(text: &str) -> Result<Option<u32>> {
    parse_number(text).map(|limit| Some(limit).filter(|&limit| limit > 0))
}

pub fn shortest(times: impl IntoIterator<Item = Timeout>) -> Timeout {
    times.into_iter().flatten().min()
}
