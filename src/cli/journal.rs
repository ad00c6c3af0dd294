//! `memrouter journal`: what servers are owed, from the files or from the shared journal.

use std::path::PathBuf;

use clap::Subcommand;

use super::flags::RoutingFlags;
use super::outcome::{Failure, say};
use crate::config::{Address, Plan, Source, from_servers};
use crate::daemon::{default_journal_folder, load_offline};
use crate::fleet::read_debts;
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
    /// List what all sidecars owe, from the shared journal
    Fleet {
        /// The servers of the shared journal
        #[arg(long, value_name = "HOST:PORT,..", value_delimiter = ',', required_unless_present = "config_file")]
        shared_journal: Vec<Address>,
        /// Or the route file that names them, with their TLS settings
        #[arg(short = 'f', long, value_name = "PATH", conflicts_with = "shared_journal")]
        config_file: Option<PathBuf>,
        /// List the keys too
        #[arg(long)]
        keys: bool,
        #[command(flatten)]
        routing: Box<RoutingFlags>,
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
    let folder = || args.async_dir.map_or_else(only_default_folder, Ok);
    match args.action.unwrap_or(Action::Show { keys: false }) {
        Action::Show { keys } => {
            let statements = offline::statements(&folder()?)?;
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
        Action::Fleet { shared_journal, config_file, keys, routing } => {
            let source = config_file.map_or_else(|| from_servers(&shared_journal, &[], &shared_journal), Source::File);
            let plan = load_offline(&source, None, &routing.config())?;
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(show_fleet(&plan, keys))?;
        }
        Action::Drop { server } => {
            let folder = folder()?;
            match offline::drop_debts(&folder, &server.to_string())? {
                Some(deletes) => say(format_args!("{server}: dropped {deletes} deletes")),
                None => return Err(format!("{server} is owed nothing in {}", folder.display()).into()),
            }
        }
        Action::Import { spools } => {
            let import = offline::import(&folder()?, &spools)?;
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

async fn show_fleet(plan: &Plan, keys: bool) -> Result<(), String> {
    if plan.shared_journal.is_empty() {
        return Err("the route file has no \"shared_journal\"".into());
    }
    let mut failures = Vec::new();
    for member in plan.shared_journal.iter().map(|&id| &plan[id]) {
        let debts = match (&member.address, read_debts(member).await) {
            (Address::Unresolved(entry), _) => {
                Err(format!("{entry} is not looked up here; name its servers with --shared-journal"))
            }
            (address, debts) => debts.map_err(|failure| format!("cannot read {address}: {}", failure.message())),
        };
        let Ok(debts) = debts.map_err(|failure| failures.push(failure)) else { continue };
        say(format_args!("in {}:{}", member.address, if debts.is_empty() { " nothing is owed" } else { "" }));
        for listed in debts {
            let note = if listed.is_incomplete { "; not all are kept, so the server will be flushed" } else { "" };
            say(format_args!("  {}: {} deletes owed{note}", KeyText(listed.server.as_bytes()), listed.deletes));
            listed.keys.iter().filter(|_| keys).for_each(|key| say(format_args!("    {}", KeyText(key))));
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(failures.join("\n")) }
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
