//! `memrouter generate`: the manual page and shell completions, for packages.

use std::io;

use clap::{Command, ValueEnum};
use clap_complete::Shell;

use super::outcome::{Failure, say};

#[derive(clap::Args)]
pub struct Args {
    what: What,
}

#[derive(Clone, Copy, ValueEnum)]
enum What {
    Man,
    Bash,
    Zsh,
    Fish,
}

pub fn run(args: Args, mut command: Command) -> Result<(), Failure> {
    let shell = match args.what {
        What::Man => return Ok(manual(command).map(say)?),
        What::Bash => Shell::Bash,
        What::Zsh => Shell::Zsh,
        What::Fish => Shell::Fish,
    };
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "memrouter", &mut script);
    say(String::from_utf8_lossy(&script).trim_end());
    Ok(())
}

/// One page, with every flag described. Subcommands have `--help` in place of pages of their own.
fn manual(command: Command) -> io::Result<String> {
    let mut page = Vec::new();
    clap_mangen::Man::new(command.mut_args(|flag| flag.hide_short_help(false))).render(&mut page)?;
    let line = |line: &str| match line.strip_prefix("memrouter\\-").and_then(|rest| rest.strip_suffix("(1)")) {
        Some(subcommand) => format!("memrouter {subcommand}"),
        None => line.into(),
    };
    Ok(String::from_utf8_lossy(&page).lines().map(line).collect::<Vec<_>>().join("\n"))
}
