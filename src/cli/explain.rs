//! `memrouter explain`: the path that each kind of command takes for a key.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::flags::RoutingFlags;
use super::outcome::{Failure, say};
use crate::config::{self, InForce, Source, Step};
use crate::daemon::resized;
use crate::protocol::Key;
use crate::route::Router;

#[derive(clap::Args)]
pub struct Args {
    /// The route file
    file: PathBuf,
    /// The key, with its routing prefix if it has one
    key: OsString,
    /// Show the paths in each step of the resize that leads from this file
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,
    #[command(flatten)]
    routing: RoutingFlags,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let key = Key::new(args.key.as_bytes());
    if !key.fits(false) {
        return Err(format!("a key has from 1 to {} bytes, and this one has {}", Key::MAX_LEN, key.len()).into());
    }
    let load = |path: &PathBuf, in_force| {
        config::load(&Source::File(path.clone()), None, &config::Settings { in_force, ..args.routing.config() })
    };
    let explain = |plan| Router::offline(Arc::new(plan), args.routing.route()).map(|router| router.explain(&key));
    let plan = load(&args.file, BTreeMap::new())?;
    if let Some(old) = &args.against {
        let old = load(old, BTreeMap::new())?;
        for step in
            [Step::OldOwner, Step::Copying, Step::NewOwner].into_iter().filter(|_| resized(&old, &plan).count() > 0)
        {
            let (mut in_force, mut lengths) = (BTreeMap::new(), Vec::new());
            for (before, pool, times) in resized(&old, &plan) {
                let length = if step == Step::Copying { times.warm } else { times.skew };
                lengths.push(format!("{} s in pool {}", length.as_secs(), pool.name));
                let leaving = Some((before.clone(), step));
                in_force.insert(pool.name.clone(), InForce { placement: pool.placement.clone(), leaving });
            }
            say(format_args!("== Step {}, for {} ==\n", step.number(), lengths.join(" and ")));
            say(explain(load(&args.file, in_force)?)?.trim_end().to_owned() + "\n");
        }
        say(if resized(&old, &plan).count() > 0 {
            "== Afterwards ==\n"
        } else {
            "== At once, as no pool is resized ==\n"
        });
    }
    say(explain(plan)?.trim_end());
    Ok(())
}
