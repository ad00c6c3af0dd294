//! The command line: flags and subcommands, a file for each.

mod check;
mod compat;
mod demo;
mod explain;
mod flags;
mod generate;
mod import;
mod journal;
mod outcome;
mod run;
#[cfg(feature = "tail")]
mod tail;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use flags::{Flags, LogFlags};
use outcome::{Failure, INVALID};

/// A routing proxy for memcached.
#[derive(Parser)]
#[command(
    name = "memrouter",
    version,
    args_conflicts_with_subcommands = true,
    args_override_self = true,
    infer_long_args = true,
    after_help = "Each flag can also come from a variable: --server-timeout from MEMROUTER_SERVER_TIMEOUT.\n\
                  --help lists more flags than -h does."
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    log: LogFlags,
}

#[derive(Subcommand)]
enum Command {
    /// Run a pool, a gutter and the proxy, and show an outage
    Demo(demo::Args),
    /// Report every error and warning in a route file
    Check(check::Args),
    /// Show where each kind of command for a key goes
    Explain(explain::Args),
    /// Write a route file from another proxy's configuration
    #[command(subcommand)]
    Import(import::Args),
    /// Show, drop or import the deletes that servers are owed
    Journal(journal::Args),
    /// Print a running proxy's commands as they finish
    Watch(watch::Args),
    /// Print the manual page, or completions for a shell
    #[command(hide = true)]
    Generate(generate::Args),
    /// Delete keys as the commit log of PostgreSQL, MySQL or MariaDB says
    #[cfg(feature = "tail")]
    Tail(tail::Args),
}

/// Runs the program on the process's arguments.
pub fn main() -> ExitCode {
    let mut command = compat::extend(Cli::command());
    let matches = command.try_get_matches_from_mut(compat::tidy(std::env::args_os()));
    let (cli, matches) = match matches.and_then(|matches| Ok((Cli::from_arg_matches(&matches)?, matches))) {
        Ok(parsed) => parsed,
        Err(error) => {
            error.print().ok();
            return ExitCode::from(if error.use_stderr() { INVALID } else { 0 });
        }
    };
    let outcome = cli.log.start().and_then(|()| match cli.command {
        None => run::run(cli.flags, &command, &matches),
        Some(Command::Demo(args)) => demo::run(args),
        Some(Command::Check(args)) => check::run(args),
        Some(Command::Explain(args)) => explain::run(args),
        Some(Command::Import(args)) => import::run(args),
        Some(Command::Journal(args)) => journal::run(args),
        Some(Command::Watch(args)) => watch::run(args),
        Some(Command::Generate(args)) => generate::run(args, Cli::command()),
        #[cfg(feature = "tail")]
        Some(Command::Tail(args)) => tail::run(args),
    });
    let Err(Failure { status, message }) = outcome else { return ExitCode::SUCCESS };
    if !cli.log.is_plain() {
        tracing::error!("{message}");
    }
    if cli.log.is_plain() || cli.log.log_path.is_some() {
        message.lines().for_each(|line| _ = writeln!(io::stderr(), "error: {line}"));
    }
    ExitCode::from(status)
}
