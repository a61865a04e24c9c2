//! Commands for getting started: the demo, checking a file, and help for shells and editors.

mod access;
mod check;
mod demo;
mod man;
mod probe;

use std::io::{self, Write};
use std::path::PathBuf;

use super::{Failure, Global, definition};
use crate::config;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Try it out: balance built-in backends on loopback, from ./lb.toml (written if missing)
    Demo,
    /// Validate the config file, and with --probe try its upstreams
    Check {
        /// The file [default: the config file]
        file: Option<PathBuf>,
        /// Also resolve the names and run each upstream's check once; exit 1 if a pool would have
        /// none up
        #[arg(long)]
        probe: bool,
    },
    /// Print completions for a shell
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Print the man page
    Man,
    /// Print a JSON Schema of lb.toml, for editors
    Schema,
}

impl Command {
    pub(super) fn run(self, global: &Global) -> Result<(), Failure> {
        let mut output = Vec::new();
        match self {
            Self::Demo => return demo::run(global),
            Self::Check { file, probe } => {
                let file = file.map_or_else(|| global.existing_config_path(), Ok)?;
                return check::run(&file, global.socket.as_deref(), probe);
            }
            // Into memory, because the generator panics on a closed pipe.
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut definition(), "ringlb", &mut output);
            }
            Self::Man => man::render(definition(), &mut output).map_err(Failure::Output)?,
            Self::Schema => output = format!("{:#}\n", config::schema()).into(),
        }
        io::stdout().write_all(&output).map_err(Failure::Output)
    }
}
