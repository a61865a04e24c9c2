//! Commands that talk to the running balancer.

mod connections;
mod drain;
mod duration;
mod events;
mod keyboard;
mod overview;
mod status;
pub(super) mod text;

use std::io::{self, Write};
use std::time::Duration;

use super::{Failure, Global, warn};
use crate::admin::client::{self, Client};
use crate::admin::protocol::{Member, Request};
use crate::daemon::handle::{NO_CHANGES, Reloaded, Upgraded};
use crate::logging::printable;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show what is wrong, and the running balancer's listeners, pools and upstreams
    Status(status::Options),
    /// List open connections, or find who is busiest
    Connections(connections::Listing),
    /// Reset the connections that match every filter given
    Close(connections::Filters),
    /// Show what has happened: failures, recoveries, reloads and drains
    ///
    /// A restart forgets the events, unless the config sets `state_dir`.
    Events(events::Options),
    /// Reload the config file now, and exit with the outcome
    Reload,
    /// Stop new connections to an upstream
    ///
    /// A restart ends the drain, unless the config sets `state_dir`.
    Drain {
        #[command(flatten)]
        target: Target,
        /// Return only when its last connection has ended
        #[arg(long)]
        wait: bool,
        /// Wait this long, such as 30s, and then reset the connections that are left
        #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
        close_after: Option<Duration>,
    },
    /// Resume new connections to a drained upstream
    Enable {
        #[command(flatten)]
        target: Target,
        /// Return only when it has passed a new check, and takes clients
        #[arg(long)]
        wait: bool,
    },
    /// Replace the running process with the binary on disk, connections included
    Upgrade,
}

#[derive(clap::Args)]
pub struct Target {
    /// The upstream, as `status` names it
    name: String,
    /// Only in this pool [default: every pool that has it]
    #[arg(long)]
    pool: Option<String>,
}

impl From<Target> for Member {
    fn from(Target { name, pool }: Target) -> Self {
        let upstream = name;
        Self { pool, upstream }
    }
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        Self::Message(error.to_string())
    }
}

impl Command {
    pub(super) fn run(self, global: &Global) -> Result<(), Failure> {
        if let Self::Close(filters) = &self {
            filters.require_one()?;
        }
        let client = Client::connect(&global.config_path(), global.socket.as_deref())?;
        match self {
            Self::Status(options) => status::run(&client, &options),
            Self::Connections(listing) => connections::list(&client, listing),
            Self::Close(filters) => connections::close(&client, filters),
            Self::Reload => reload(&client),
            Self::Events(options) => events::run(&client, options),
            Self::Drain {
                target,
                wait,
                close_after,
            } => drain::drain(&client, target.into(), wait, close_after),
            Self::Enable { target, wait } => drain::enable(&client, target.into(), wait),
            Self::Upgrade => upgrade(&client),
        }
    }
}

fn reload(client: &Client) -> Result<(), Failure> {
    match client.ask(&Request::Reload)? {
        Reloaded::Applied {
            changes,
            moved,
            restart_needed,
        } => {
            for setting in restart_needed {
                warn(&format!(
                    "`{setting}` takes effect at the next `ringlb upgrade` or restart"
                ));
            }
            // A save applies by itself, so a reload after one usually finds nothing left to do.
            say(&match (changes.as_str(), text::percent(moved)) {
                (NO_CHANGES, _) => "config reloaded; the saved file is valid and in effect".into(),
                (_, moved) => format!("config reloaded; changes: {changes}; keys moved: {moved}"),
            })
        }
        Reloaded::Rejected(rejection) => {
            let lines: Vec<_> = rejection.diagnostic.lines().map(printable).collect();
            let outcome = "config rejected; the previous one is still running";
            let diagnostic = lines.join("\n");
            Err(Failure::Diagnostic(format!("{diagnostic}\n{outcome}")))
        }
    }
}

fn upgrade(client: &Client) -> Result<(), Failure> {
    let upgraded: Upgraded = client.ask(&Request::Upgrade)?;
    let (version, pid) = (upgraded.version, upgraded.pid);
    let moved = text::connections(upgraded.connections);
    say(&format!(
        "upgraded to {version}: process {pid} took over {moved}"
    ))?;
    if upgraded.draining > 0 {
        let left = text::connections(upgraded.draining);
        say(&format!("{left} left to end in the old process"))?;
    }
    Ok(())
}

fn say(line: &str) -> Result<(), Failure> {
    writeln!(io::stdout(), "{}", printable(line)).map_err(Failure::Output)
}
