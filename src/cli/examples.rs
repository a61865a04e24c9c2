//! The examples in `--help` and the man page.

/// A command line, and what it does.
pub type Example = (&'static str, &'static str);

/// For `ringlb --help`: from a first try to running it for real.
#[rustfmt::skip]
const TOUR: &[Example] = &[
    ("ringlb demo", "try it out; writes ./lb.toml"),
    ("ringlb check --probe", "validate the file, and try its upstreams"),
    ("ringlb", "balance; saving the file applies it"),
    ("ringlb status", "what is down, and who took its clients"),
    ("ringlb events --since 2h", "what failed, when, and for how long"),
    ("ringlb connections", "who is connected; `close` cuts them off"),
    ("ringlb drain b --wait", "take upstream b out for maintenance"),
    ("ringlb enable b --wait", "put it back"),
];

/// Each goes to the help of the command that it runs.
#[rustfmt::skip]
const BY_COMMAND: &[Example] = &[
    ("ringlb run", "balance from ./lb.toml or /etc/ringlb/lb.toml"),
    ("ringlb run -c edge.toml", "from another file"),

    ("ringlb which 203.0.113.7", "where does this client go?"),
    ("ringlb which shop.example --order", "and where next, if that one fails?"),
    ("ringlb which 203.0.113.7 --live", "where now, given health and drains?"),
    ("ringlb which - --down b < ips.txt", "where do these go while b is down?"),

    ("ringlb ring", "each upstream's share of the clients"),
    ("ringlb ring --pool web --json", "one pool, for a script"),

    ("ringlb plan new.toml", "how many clients would move?"),
    ("ringlb plan new.toml --keys ips.txt --list", "which of these would?"),

    ("ringlb status", "what is wrong comes first"),
    ("ringlb status --pool web --watch", "follow one pool"),
    ("ringlb status --check", "exit 1 on an outage, for a monitor"),

    ("ringlb connections --client 203.0.113.7", "where is this client?"),
    ("ringlb connections --upstream b --by client", "who is making b hot?"),

    ("ringlb close --id 4711", "one that `connections` lists"),
    ("ringlb close --client 203.0.113.0/24", "all from a network"),
    ("ringlb close --pool db --idle 1h", "those that are forgotten"),

    ("ringlb events --since 2h --failures", "what failed, and for how long?"),
    ("ringlb events --since 03:00 --pool db", "all about one pool"),
    ("ringlb events --follow --json", "for a script"),

    ("ringlb reload", "exit 0 once the saved file is in effect"),

    ("ringlb drain b --wait", "return once b has no connections left"),
    ("ringlb drain b --close-after 30s", "and reset those that stay longer"),

    ("ringlb enable b", "send new clients to b again"),
    ("ringlb enable b --wait", "return once it takes them"),

    ("ringlb upgrade", "after installing a new binary; no connection is dropped"),

    ("ringlb demo", "then follow the steps that it prints"),

    ("ringlb check", "is the config file valid?"),
    ("ringlb check new.toml --probe", "would this file's upstreams be up?"),

    ("ringlb import /etc/haproxy/haproxy.cfg > lb.toml", "notes go to stderr"),
    ("ringlb import /etc/nginx/nginx.conf > lb.toml", "its `stream` servers"),

    ("ringlb completions bash > /etc/bash_completion.d/ringlb", "for all users"),

    ("ringlb man | man -l -", "read it"),

    ("ringlb schema > lb.schema.json", "every key, with its meaning and default"),
];

pub fn of(command: &str) -> impl Iterator<Item = &'static Example> + Clone {
    let runs_it = move |(line, _): &&Example| line.split(' ').nth(1) == Some(command);
    BY_COMMAND.iter().filter(runs_it)
}

pub fn add_to(program: clap::Command) -> clap::Command {
    let more = "`ringlb COMMAND --help` has more, and `ringlb schema` lists the file's keys.";
    program
        .after_help(format!("{}\n{more}", render(TOUR.iter())))
        .mut_subcommands(|command| match command.get_after_help() {
            Some(_) => command,
            None => {
                let examples = render(of(command.get_name()));
                command.after_help(examples)
            }
        })
}

/// The meanings are shell comments, so that a whole line can be pasted.
fn render<'a>(examples: impl Iterator<Item = &'a Example> + Clone) -> String {
    let width = examples.clone().map(|(line, _)| line.len()).max();
    let width = width.unwrap_or_default();
    let lines = examples.map(|(line, meaning)| format!("  {line:width$}  # {meaning}\n"));
    format!("Examples:\n{}", String::from_iter(lines))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::definition;

    #[test]
    fn every_command_has_examples_that_parse_and_fit_a_terminal() {
        let program = definition();
        let commands = program.get_subcommands().filter(|c| !c.is_hide_set());
        for command in commands.chain([&program]) {
            let help = command.get_after_help().unwrap().to_string();
            assert!(help.contains("ringlb"), "{}", command.get_name());
            assert!(help.lines().all(|line| line.len() <= 80), "{help}");
        }
        for (line, _) in TOUR.iter().chain(BY_COMMAND) {
            let words = line.split(' ');
            let words = words.take_while(|word| !["<", ">", "|"].contains(word));
            if let Err(error) = definition().try_get_matches_from(words) {
                panic!("{line}: {error}");
            }
        }
    }
}
