//! `ringlb status`: fetches a report and fits it to the screen.

use std::io::{self, Write};
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::Failure;
use super::keyboard::Keyboard;
use super::overview::Overview;
use super::text::{Screen, Tone};
use crate::admin::Report;
use crate::admin::client::{Client, Error};
use crate::admin::protocol::Request;
use crate::control::Declined;
use crate::daemon::status::Status;
use crate::logging::{printable, printable_json};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// In lines, where the height of the screen is not known.
const LONG_OUTPUT: usize = 50;

const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

#[derive(clap::Args)]
pub struct Options {
    /// Only this pool
    #[arg(long)]
    pool: Option<String>,
    /// Print only what is wrong, and exit 1 if a pool has no upstream up and in service, or the
    /// config file is rejected
    #[arg(long, conflicts_with = "watch")]
    check: bool,
    /// Show it again every second, until q or Ctrl-C
    #[arg(long)]
    watch: bool,
    /// Print JSON, one line for each status
    #[arg(long)]
    json: bool,
}

pub fn run(client: &Client, options: &Options) -> Result<(), Failure> {
    if options.watch {
        return watch(client, options);
    }
    let (text, status) = if options.json {
        let report = fetch_json(client, options)?;
        let status = Status::deserialize(&report).map_err(Error::Unreadable);
        (json_line(&report), status)
    } else {
        let report = fetch(client, options)?;
        (text(&report, options.check), Ok(report.status))
    };
    let printed = print(&text);
    // The verdict stands even if nobody reads the text.
    if options.check {
        verdict(&status?)?;
    }
    printed
}

fn text(report: &Report, only_problems: bool) -> String {
    let screen = Screen::of_stdout();
    let overview = Overview::new(report, screen);
    if only_problems {
        return overview.problems.join("\n") + "\n";
    }
    let mut lines = overview.lines();
    // What is wrong has scrolled away by now, so it is said again above the prompt.
    if screen.rows.is_some_and(|rows| lines.len() >= rows) {
        lines.push(String::new());
        lines.extend(overview.problems);
    } else if screen.rows.is_none() && lines.len() >= LONG_OUTPUT {
        lines.push(String::new());
        lines.extend(overview.verdict);
    }
    lines.join("\n") + "\n"
}

fn verdict(status: &Status) -> Result<(), Failure> {
    let down = status.pools.iter().filter(|pool| !pool.is_serving());
    let down = down.map(|pool| format!("pool {} has no upstream up and in service", pool.name));
    let rejected = status.reloads.rejection.iter();
    let faults = down.chain(rejected.map(|_| "the config file is rejected".into()));
    match Vec::from_iter(faults).join("; ") {
        faults if faults.is_empty() => Ok(()),
        faults => Err(Failure::Message(printable(&faults).into())),
    }
}

/// Goes on when the balancer goes away, since that is when people watch.
fn watch(client: &Client, options: &Options) -> Result<(), Failure> {
    let frame = || match options.json {
        true => fetch_json(client, options).map(|report| json_line(&report)),
        false => fetch(client, options)
            .map(|report| text_frame(|screen| Overview::new(&report, screen).lines())),
    };
    let first = frame()?;
    let keyboard = Keyboard::open();
    print(&first)?;
    while !keyboard.quits_within(WATCH_INTERVAL) {
        match frame() {
            Ok(frame) => print(&frame)?,
            Err(error) if options.json => drop(writeln!(io::stderr(), "error: {error}")),
            Err(error) => print(&text_frame(|screen| {
                let headline = match error {
                    Error::Declined(_) => "NO STATUS, still trying",
                    _ => "LOST THE BALANCER, still trying",
                };
                let reason = screen.sentence(Tone::Normal, &error.to_string());
                [screen.sentence(Tone::Bad, headline), reason].concat()
            }))?,
        }
    }
    Ok(())
}

fn fetch(client: &Client, options: &Options) -> Result<Report, Error> {
    let mut report: Report = client.ask(&Request::Status)?;
    if let Some(name) = &options.pool {
        let status = &mut report.status;
        require_pool(name, status.pools.iter().map(|pool| &*pool.name))?;
        status.pools.retain(|pool| pool.name == *name);
        // A status does not say where routes lead, so a listener with any may be this pool's.
        (status.listeners).retain(|l| l.routes > 0 || l.pool.as_ref() == Some(name));
        report.events.retain(|event| {
            let mut fields = event.fields.iter();
            fields.all(|(field, value)| field != "pool" || value == name)
        });
    }
    Ok(report)
}

/// Not read into a `Report`, so that a newer balancer's fields all come through.
fn fetch_json(client: &Client, options: &Options) -> Result<Value, Error> {
    let mut report: Value = client.ask(&Request::Status)?;
    let Some(name) = &options.pool else {
        return Ok(report);
    };
    let pools = report["pools"].as_array().into_iter().flatten();
    require_pool(name, pools.filter_map(|pool| pool["name"].as_str()))?;
    let mut keep = |list: &str, wanted: &dyn Fn(&Value) -> bool| {
        if let Some(Value::Array(items)) = report.get_mut(list) {
            items.retain(wanted);
        }
    };
    keep("pools", &|pool| pool["name"] == *name);
    keep("listeners", &|l| l["routes"] != 0 || l["pool"] == *name);
    keep("events", &|e| e["pool"].is_null() || e["pool"] == *name);
    Ok(report)
}

fn require_pool<'a>(name: &str, known: impl Iterator<Item = &'a str> + Clone) -> Result<(), Error> {
    match known.clone().any(|known| known == name) {
        true => Ok(()),
        false => Err(Error::Declined(Declined::unknown("pool", name, known).0)),
    }
}

fn json_line(report: &Value) -> String {
    printable_json(report.to_string()) + "\n"
}

/// On a terminal, draws over the last frame.
fn text_frame(draw: impl Fn(Screen) -> Vec<String>) -> String {
    let screen = Screen::of_stdout();
    let mut lines = draw(screen);
    let Some(rows) = screen.rows else {
        return lines.join("\n") + "\n\n";
    };
    let footer = match lines
        .split_off(lines.len().min(rows.saturating_sub(2)))
        .len()
    {
        0 => "q quits".into(),
        hidden => format!("{hidden} more lines; q quits"),
    };
    lines.push(screen.paint.apply(Tone::Faint, &footer));
    // Cleared first: after a full line the cursor is still on its last character.
    let body = String::from_iter(lines.iter().map(|line| format!("{CLEAR_LINE}{line}\n")));
    format!("{HOME}{body}{CLEAR_BELOW}")
}

fn print(text: &str) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    let written = out.write_all(text.as_bytes()).and_then(|()| out.flush());
    written.map_err(Failure::Output)
}
