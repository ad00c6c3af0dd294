//! `memrouter explain`: the path that each kind of command takes for a key.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::flags::RoutingFlags;
use super::outcome::{Failure, say};
use crate::config::{self, Source};
use crate::protocol::Key;
use crate::route::Router;

#[derive(clap::Args)]
pub struct Args {
    /// The route file
    file: PathBuf,
    /// The key, with its routing prefix if it has one
    key: OsString,
    #[command(flatten)]
    routing: RoutingFlags,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let key = Key::new(args.key.as_bytes());
    if !key.fits(false) {
        return Err(format!("a key has from 1 to {} bytes, and this one has {}", Key::MAX_LEN, key.len()).into());
    }
    let plan = config::load(&Source::File(args.file), None, &args.routing.config())?;
    say(Router::offline(Arc::new(plan), args.routing.route())?.explain(&key).trim_end());
    Ok(())
}
