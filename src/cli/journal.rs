//! `memrouter journal`: what servers are owed, from the files.

use std::path::PathBuf;

use clap::Subcommand;

use super::outcome::{Failure, say};
use crate::config::Address;
use crate::daemon::default_journal_folder;
use crate::journal::offline;
use crate::protocol::KeyText;

#[derive(clap::Args)]
pub struct Args {
    /// The journal's folder [default: the one under ~/.local/state/memrouter]
    #[arg(short, long, global = true, value_name = "PATH", env = "MEMROUTER_ASYNC_DIR")]
    async_dir: Option<PathBuf>,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List what each server is owed (the default); safe while the proxy runs
    Show {
        /// List the keys too
        #[arg(long)]
        keys: bool,
    },
    /// Forget a server's debts, so that its old values can be read again
    Drop { server: Address },
    /// Take on the deletes in mcrouter's spool files, or in folders of them
    Import {
        #[arg(required = true)]
        spools: Vec<PathBuf>,
    },
}

pub fn run(args: Args) -> Result<(), Failure> {
    let folder = args.async_dir.map_or_else(only_default_folder, Ok)?;
    match args.action.unwrap_or(Action::Show { keys: false }) {
        Action::Show { keys } => {
            let statements = offline::statements(&folder)?;
            if statements.is_empty() {
                say("nothing is owed");
            }
            for statement in statements {
                let note = match statement.damaged_at {
                    Some(offset) => format!("; the file is damaged at byte {offset}, so more may be"),
                    None if statement.is_overflowed() => "; overflowed, so only a flush settles it".into(),
                    None => String::new(),
                };
                say(format_args!("{}: {} deletes owed{note}", statement.server(), statement.keys().len()));
                statement.keys().filter(|_| keys).for_each(|key| say(format_args!("  {}", KeyText(key))));
            }
        }
        Action::Drop { server } => match offline::drop_debts(&folder, &server.to_string())? {
            Some(deletes) => say(format_args!("{server}: dropped {deletes} deletes")),
            None => return Err(format!("{server} is owed nothing in {}", folder.display()).into()),
        },
        Action::Import { spools } => {
            let import = offline::import(&folder, &spools)?;
            import
                .deletes
                .iter()
                .for_each(|(server, deletes)| say(format_args!("{server}: imported {deletes} deletes")));
            if !import.problems.is_empty() {
                return Err(format!("{}\neverything else was imported", import.problems.join("\n")).into());
            }
        }
    }
    Ok(())
}

fn only_default_folder() -> Result<PathBuf, String> {
    let entries = default_journal_folder().and_then(|parent| parent.read_dir().ok()).into_iter().flatten();
    let mut folders: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).filter(|path| path.is_dir()).collect();
    folders.sort();
    match &folders[..] {
        [] => Err("found no journal; name its folder with --async-dir".into()),
        [only] => Ok(only.clone()),
        _ => {
            let names: Vec<_> = folders.iter().map(|folder| folder.display().to_string()).collect();
            Err(format!("there are several journals; choose one with --async-dir: {}", names.join(", ")))
        }
    }
}
