//! `memrouter generate`: the manual page and shell completions, for packages.

use std::io;

use clap::{Command, ValueEnum};
use clap_complete::Shell;

use super::Failure;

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
        What::Man => return Ok(clap_mangen::Man::new(command).render(&mut io::stdout())?),
        What::Bash => Shell::Bash,
        What::Zsh => Shell::Zsh,
        What::Fish => Shell::Fish,
    };
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "memrouter", &mut script);
    super::say(String::from_utf8_lossy(&script).trim_end());
    Ok(())
}
