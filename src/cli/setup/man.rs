//! `ringlb man`: one page that holds every command.

use std::io;

use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, italic, roman};

use crate::cli::examples;

#[rustfmt::skip]
const SECTIONS: [(&str, &[(&str, &str)]); 4] = [
    ("SIGNALS", &[
        ("SIGHUP", "Reload the config file now. Saving the file does the same."),
        ("SIGUSR2", "Upgrade to the binary now on disk, keeping every connection."),
        ("SIGTERM, SIGINT", "Stop accepting and let connections finish. A second one exits at once."),
    ]),
    ("ENVIRONMENT", &[
        ("RINGLB_CONFIG", "The config file, unless --config names one."),
        ("RUST_LOG", "Overrides log.level."),
    ]),
    ("FILES", &[
        ("./lb.toml, /etc/ringlb/lb.toml", "The config file: the first that exists. `ringlb schema` lists its keys."),
    ]),
    ("EXIT STATUS", &[("0", "Success."), ("1", "Failure."), ("2", "Wrong usage.")]),
];

pub(super) fn render(program: clap::Command, output: &mut Vec<u8>) -> io::Result<()> {
    let mut rest = Roff::new();
    rest.control("SH", ["COMMANDS"]);
    for command in program
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
    {
        describe(command, &mut rest);
    }
    for (title, entries) in SECTIONS {
        rest.control("SH", [title]);
        for (term, meaning) in entries {
            rest.control("TP", [])
                .text([bold(*term)])
                .text([roman(*meaning)]);
        }
    }

    let man = Man::new(program);
    man.render_title(output)?;
    man.render_name_section(output)?;
    man.render_synopsis_section(output)?;
    man.render_options_section(output)?;
    rest.to_writer(output)
}

fn describe(command: &clap::Command, page: &mut Roff) {
    let plain = |text: Option<&clap::builder::StyledStr>| {
        roman(text.map(ToString::to_string).unwrap_or_default())
    };
    let mut command = command.clone().disable_help_flag(true);
    // Fills in which arguments take a value.
    command.build();

    let mut usage = vec![bold(command.get_name())];
    for argument in command.get_positionals() {
        usage.extend([roman(" "), italic(argument.to_string())]);
    }
    page.control("TP", []).text(usage);
    page.text([plain(command.get_long_about().or(command.get_about()))]);
    page.control("RS", []);
    for argument in command
        .get_arguments()
        .filter(|argument| !argument.is_hide_set())
    {
        page.control("TP", []).text([bold(argument.to_string())]);
        page.text([plain(argument.get_help())]);
    }
    for (line, meaning) in examples::of(command.get_name()) {
        page.control("TP", []).text([roman("$ "), roman(*line)]);
        page.text([roman(*meaning)]);
    }
    page.control("RE", []);
}
