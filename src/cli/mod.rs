//! The commands.

mod examples;
mod import;
mod live;
mod placement;
mod run;
mod setup;

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::Level;

use crate::logging::{print_to_stderr, printable, stderr_is_journal};

/// A layer-4 TCP load balancer on a consistent-hash ring.
#[derive(Parser)]
#[command(name = "ringlb", version)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Args)]
struct Global {
    /// The config file [default: $RINGLB_CONFIG, ./lb.toml, /etc/ringlb/lb.toml]
    #[arg(short, long, global = true, value_name = "PATH", display_order = 100)]
    config: Option<PathBuf>,
    /// The control socket [default: admin.socket, or one named after the config file]
    #[arg(long, global = true, value_name = "PATH", display_order = 101)]
    socket: Option<PathBuf>,
}

impl Global {
    fn config_path(&self) -> PathBuf {
        let from_environment = || std::env::var_os("RINGLB_CONFIG").filter(|path| !path.is_empty());
        let (local, system) = (Path::new("lb.toml"), Path::new("/etc/ringlb/lb.toml"));
        match self.config.clone().or(from_environment().map(Into::into)) {
            Some(path) => path,
            None if local.symlink_metadata().is_err() && system.exists() => system.into(),
            None => local.into(),
        }
    }

    /// Tells a newcomer, who has no file and has named none, where to begin.
    fn existing_config_path(&self) -> Result<PathBuf, Failure> {
        let path = self.config_path();
        if self.config.is_some() || path != Path::new("lb.toml") || path.symlink_metadata().is_ok()
        {
            return Ok(path);
        }
        let text = "there is no config file: ./lb.toml does not exist, nor /etc/ringlb/lb.toml
  ringlb demo       writes an lb.toml here, and balances built-in backends
  ringlb -c PATH    uses a file of your own
  ringlb --help     lists the commands";
        Err(Failure::Message(text.into()))
    }
}

#[derive(Subcommand)]
enum Command {
    /// Balance in the foreground (the default)
    Run,
    #[command(flatten)]
    Placement(placement::Command),
    #[command(flatten)]
    Live(live::Command),
    #[command(flatten)]
    Setup(setup::Command),
    /// Print an lb.toml for an HAProxy or nginx config
    Import(import::Arguments),
}

/// Why a command did not succeed.
#[derive(Debug)]
enum Failure {
    /// Printed after `error: `; exit 1.
    Message(String),
    /// A finished diagnostic, printed as it is; exit 1.
    Diagnostic(String),
    /// Printed after `error: `; exit 2.
    Usage(String),
    /// The log has the reason; exit 1.
    Logged,
    /// Results could not be written. A closed pipe is no error.
    Output(io::Error),
}

/// For what does not stop a command, but that its user should know.
fn warn(text: &str) {
    print_to_stderr(Level::WARN, &format!("warning: {}", printable(text)));
}

/// The commands and their flags, with examples.
fn definition() -> clap::Command {
    examples::add_to(Cli::command())
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = definition().try_get_matches();
    let parsed = matches.and_then(|matches| Cli::from_arg_matches(&matches));
    let Cli { global, command } = parsed.unwrap_or_else(|error| {
        if error.use_stderr() && stderr_is_journal() {
            print_to_stderr(Level::ERROR, &error.to_string());
            std::process::exit(error.exit_code());
        }
        error.exit()
    });
    let outcome = match command.unwrap_or(Command::Run) {
        Command::Run => run::run(&global),
        Command::Placement(command) => command.run(&global),
        Command::Live(command) => command.run(&global),
        Command::Setup(command) => command.run(&global),
        Command::Import(arguments) => arguments.run(),
    };
    let (text, code) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Err(Failure::Output(error)) => (format!("error: cannot write the result: {error}"), 1),
        Err(Failure::Logged) => return ExitCode::FAILURE,
        Err(Failure::Message(text)) => (format!("error: {text}"), 1),
        Err(Failure::Diagnostic(text)) => (text, 1),
        Err(Failure::Usage(text)) => (format!("error: {text}"), 2),
    };
    print_to_stderr(Level::ERROR, &text);
    ExitCode::from(code)
}
