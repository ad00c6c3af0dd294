//! `memrouter check`: what is wrong with a route file, without touching the network.

use std::path::PathBuf;
use std::sync::Arc;

use super::flags::RoutingFlags;
use super::outcome::{Failure, say};
use crate::config::{Problem, Source};
use crate::daemon::{load_offline, movement};

#[derive(clap::Args)]
pub struct Args {
    /// The route file
    file: PathBuf,
    /// Also say what share of the keys would move, and in which steps, coming from this file
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,
    #[command(flatten)]
    routing: RoutingFlags,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let load = |path: &PathBuf| load_offline(&Source::File(path.clone()), None, &args.routing.config());
    let warn = |warnings: &[Problem]| warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
    let plan = load(&args.file).inspect_err(|problems| warn(&problems.warnings))?;
    warn(&plan.warnings);
    let count = |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let (pools, servers) = (count(plan.pools.len(), "pool"), count(plan.servers.len(), "server"));
    say(format_args!("{}: ok, {pools}, {servers}", args.file.display()));
    say(match plan.shared_journal.is_empty() {
        true => "promise: no old value through this sidecar; add \"shared_journal\" to have that through all of them",
        false => "promise: no old value through any sidecar, or none after 1 s while one is cut off from a server",
    });
    plan.gaps.iter().for_each(|gap| say(format_args!("except: {gap}")));
    if let Some(old) = &args.against {
        movement(Arc::new(load(old)?), Arc::new(plan), args.routing.route())?.iter().for_each(say);
    }
    Ok(())
}
