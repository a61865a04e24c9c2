//! `ringlb status`: fetches a report and fits it to the screen.

use std::io::{self, Write};
use std::time::Duration;

use super::Failure;
use super::overview::Overview;
use super::text::{Paint, Tone};
use crate::admin::client::{self, Client};
use crate::admin::protocol::Request;
use crate::logging::{printable_json, takes_colour};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";
const WRAP_OFF: &str = "\x1b[?7l";
const WRAP_ON: &str = "\x1b[?7h";

pub fn show(client: &Client, json: bool) -> Result<(), Failure> {
    if json {
        return print(&json_line(client)?);
    }
    let overview = overview(client)?;
    let mut lines = overview.lines();
    // What is wrong has scrolled away by now, so it is said again above the prompt.
    if screen_rows().is_some_and(|rows| lines.len() >= rows) {
        lines.push(String::new());
        lines.extend(overview.problems);
    }
    print(&(lines.join("\n") + "\n"))
}

/// Goes on when the balancer goes away, since that is when people watch.
pub fn watch(client: &Client, json: bool) -> Result<(), Failure> {
    let frame = || match json {
        true => json_line(client),
        false => overview(client).map(|overview| text_frame(overview.lines())),
    };
    print(&frame()?)?;
    loop {
        std::thread::sleep(WATCH_INTERVAL);
        match frame() {
            Ok(frame) => print(&frame)?,
            Err(error) if json => drop(writeln!(io::stderr(), "error: {error}")),
            Err(error) => {
                let lost = paint().apply(Tone::Bad, "LOST THE BALANCER, still trying");
                print(&text_frame(vec![lost, error.to_string()]))?;
            }
        }
    }
}

/// Not read into a `Report`, so that a newer balancer's fields all come through.
fn json_line(client: &Client) -> Result<String, client::Error> {
    let report: serde_json::Value = client.ask(&Request::Status)?;
    Ok(printable_json(report.to_string()) + "\n")
}

fn overview(client: &Client) -> Result<Overview, client::Error> {
    Ok(Overview::new(&client.ask(&Request::Status)?, paint()))
}

/// On a terminal, draws over the last frame, and leaves no mode set that Ctrl-C would strand.
fn text_frame(mut lines: Vec<String>) -> String {
    let Some(rows) = screen_rows() else {
        return lines.join("\n") + "\n\n";
    };
    if lines.len() >= rows {
        let hidden = lines.split_off(rows.saturating_sub(2)).len();
        lines.push(format!("... and {hidden} more lines"));
    }
    let body = lines.join(&format!("{CLEAR_LINE}\n"));
    format!("{HOME}{WRAP_OFF}{body}{CLEAR_LINE}\n{CLEAR_BELOW}{WRAP_ON}")
}

fn screen_rows() -> Option<usize> {
    let size = rustix::termios::tcgetwinsize(io::stdout()).ok()?;
    (size.ws_row > 0).then_some(size.ws_row.into())
}

fn paint() -> Paint {
    match takes_colour(&io::stdout()) {
        true => Paint::Colour,
        false => Paint::Plain,
    }
}

fn print(text: &str) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    let written = out.write_all(text.as_bytes()).and_then(|()| out.flush());
    written.map_err(Failure::Output)
}
