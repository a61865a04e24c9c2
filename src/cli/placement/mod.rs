use super::{Failure, Global};

#[derive(clap::Subcommand)]
pub enum Command {}

impl Command {
    pub(super) fn run(self, _: &Global) -> Result<(), Failure> {
        match self {}
    }
}
