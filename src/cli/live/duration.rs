//! A duration on the command line.

use std::time::Duration;

const EXAMPLE: &str = "write a duration such as 30s, 5m or 1h";
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

pub fn parse(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    if text != "0" && text.parse::<f64>().is_ok() {
        return Err(format!("it needs a unit; {EXAMPLE}"));
    }
    // humantime reads `M` as months, and panics when a sum just overflows.
    let mut numbers = text.split(|c: char| !c.is_ascii_digit() && !c.is_whitespace());
    let is_tame = text.len() <= 64 && numbers.all(|digits| digits.trim().len() <= 10);
    let parsed = (is_tame && !text.contains('M')).then(|| humantime::parse_duration(text));
    match parsed {
        Some(Ok(duration)) if duration <= LONGEST => Ok(duration),
        Some(Ok(_)) => Err("it is over ten years".into()),
        _ => Err(EXAMPLE.into()),
    }
}
