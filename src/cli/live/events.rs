//! `ringlb events`.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::io::{self, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime, civil};
use tracing::Level;

use super::text::{Paint, Tone};
use super::{Failure, duration, warn};
use crate::admin::client::{self, Client};
use crate::admin::events::{Answer, Query};
use crate::admin::protocol::Request;
use crate::logging::{Event, printable_json};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// An event may reach the history this long after its time, from the old process of an upgrade.
const LATEST_ARRIVAL: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Options {
    /// From this long ago, or from this local time: 2h, 03:00, "2026-03-01 03:00"
    #[arg(long, value_name = "WHEN", value_parser = |text: &str| parse_since(text, &ZonedDateTime::now()))]
    since: Option<SystemTime>,
    /// Only those of this pool
    #[arg(long)]
    pool: Option<String>,
    /// Only failures and recoveries
    #[arg(long)]
    failures: bool,
    /// Go on with new ones as they happen, across upgrades and restarts
    #[arg(short, long)]
    follow: bool,
    /// Print JSON, one line for each event
    #[arg(long)]
    json: bool,
}

pub fn run(client: &Client, options: Options) -> Result<(), Failure> {
    let began = SystemTime::now();
    let mut query = Query {
        since: options.since,
        pool: options.pool,
        only_failures: options.failures,
        after: None,
    };
    let mut answer: Answer = client.ask(&Request::Events(query.clone()))?;
    answer.warning.as_deref().into_iter().for_each(warn);
    let (zone, paint) = (TimeZone::system(), Paint::of_stdout());
    if let Some(note) = note(&answer, query.since, options.follow, &zone) {
        let _ = writeln!(io::stderr(), "{note}");
    }
    query.since = query.since.max(began.checked_sub(LATEST_ARRIVAL));
    // The next process has this one's events too, and cannot know which were shown.
    let mut shown = HashSet::new();
    loop {
        let mut text = String::new();
        for event in &answer.events {
            if shown.insert(shown.hasher().hash_one(event)) {
                text += &match options.json {
                    true => printable_json(serde_json::to_string(event).unwrap_or_default()),
                    false => line(event, &zone, paint),
                };
                text.push('\n');
            }
        }
        (io::stdout().write_all(text.as_bytes())).map_err(Failure::Output)?;
        if !options.follow {
            return Ok(());
        }
        query.after = Some(answer.cursor);
        answer = next_answer(client, &Request::Events(query.clone()))?;
    }
}

/// Keeps an empty or short list from reading as "nothing happened".
fn note(
    answer: &Answer,
    since: Option<SystemTime>,
    follow: bool,
    zone: &TimeZone,
) -> Option<String> {
    let is_empty = answer.events.is_empty() && !follow;
    let mut parts = Vec::from_iter(is_empty.then(|| "no events match".to_owned()));
    if let Some(first) = answer.kept_since
        && (since.is_some_and(|since| since < first) || is_empty && answer.lacks_state_dir)
    {
        parts.push(format!("the history begins at {}", local(first, zone)));
        if answer.lacks_state_dir {
            parts.push("set `state_dir` in the config to keep it across a restart".into());
        }
    }
    (!parts.is_empty()).then(|| parts.join("; "))
}

fn local(time: SystemTime, zone: &TimeZone) -> String {
    let time = Timestamp::try_from(time).unwrap_or(Timestamp::MAX);
    zone.to_datetime(time).strftime("%F %T").to_string()
}

/// Waits out a restart.
fn next_answer(client: &Client, request: &Request) -> Result<Answer, Failure> {
    let mut is_gone = false;
    loop {
        std::thread::sleep(POLL_INTERVAL);
        match client.ask_patiently(request) {
            Err(client::Error::NoAnswer(..)) if is_gone => {}
            Err(client::Error::NoAnswer(..)) => {
                warn("the balancer does not answer; waiting for it");
                is_gone = true;
            }
            outcome => return Ok(outcome?),
        }
    }
}

fn line(event: &Event, zone: &TimeZone, paint: Paint) -> String {
    let time = local(event.time, zone);
    let tone = match event.level {
        Level::ERROR => Tone::Bad,
        Level::WARN => Tone::Warning,
        _ => Tone::Normal,
    };
    let pairs = event
        .pairs()
        .map(|(name, value)| format!(" {name}={value}"));
    let (level, message, fields) = (
        event.level.as_str(),
        &event.message,
        String::from_iter(pairs),
    );
    let rest = format!("{level:5} {message:16}{fields}");
    let (time, rest) = (
        paint.apply(Tone::Faint, &time),
        paint.apply(tone, rest.trim_end()),
    );
    format!("{time}  {rest}")
}

/// A time of day alone means the last time that the clock showed it.
fn parse_since(text: &str, now: &ZonedDateTime) -> Result<SystemTime, &'static str> {
    let text = text.trim();
    let local = |time: civil::DateTime| now.time_zone().to_timestamp(time).ok();
    let ago = || {
        let span = duration::parse(text.strip_suffix("ago").unwrap_or(text)).ok()?;
        now.timestamp().checked_sub(span).ok()
    };
    let time_of_day = || {
        let formats = ["%H:%M", "%H:%M:%S"].into_iter();
        let time = formats
            .flat_map(|f| civil::Time::strptime(f, text))
            .next()?;
        let today = local(now.date().to_datetime(time)).filter(|at| *at <= now.timestamp());
        today.or_else(|| local(now.date().yesterday().ok()?.to_datetime(time)))
    };
    let day = || match text {
        "today" => local(now.date().into()),
        "yesterday" => local(now.date().yesterday().ok()?.into()),
        _ => text.parse().ok().or_else(|| local(text.parse().ok()?)),
    };
    let time = ago().or_else(time_of_day).or_else(day);
    let time = time.ok_or("write it as 90m, 2h, 03:00, yesterday or \"2026-03-01 03:00\"")?;
    Ok(UNIX_EPOCH + Duration::try_from(time.as_duration()).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_local_and_in_the_past_unless_it_says_otherwise() {
        let zone = TimeZone::fixed(jiff::tz::offset(2));
        let now = civil::date(2026, 3, 2)
            .at(3, 30, 0, 0)
            .to_zoned_datetime(zone)
            .unwrap();
        for (text, expected) in [
            ("1h", "2026-03-02T00:30:00Z"),
            ("1 hour ago", "2026-03-02T00:30:00Z"),
            ("3:00", "2026-03-02T01:00:00Z"),
            ("23:15:10", "2026-03-01T21:15:10Z"),
            ("yesterday", "2026-02-28T22:00:00Z"),
            ("2026-03-01", "2026-02-28T22:00:00Z"),
            ("2026-03-01 03:00", "2026-03-01T01:00:00Z"),
            ("2026-03-01T03:00:00.000Z", "2026-03-01T03:00:00Z"),
            ("1900-01-01", "1970-01-01T00:00:00Z"),
        ] {
            let expected = humantime::parse_rfc3339(expected).unwrap();
            assert_eq!(parse_since(text, &now), Ok(expected), "{text}");
        }
        for wrong in [
            "",
            "5",
            "1M",
            "25:00",
            "01/03/2026",
            "99999999999999999999y",
        ] {
            assert!(parse_since(wrong, &now).is_err(), "{wrong}");
        }
    }
}
