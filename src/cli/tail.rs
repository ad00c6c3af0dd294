//! `memrouter tail`: delete cache keys as the database's commit log says.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::outcome::Failure;
use crate::tail::{self, Options, Position};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file that names the database, the targets and each table's keys
    #[arg(long, value_name = "FILE")]
    config: PathBuf,

    /// Replay from this position, such as mysql-bin.000042:1234, in place of the checkpoint's
    #[arg(long, value_name = "LOG[:OFFSET]")]
    from: Option<Position>,

    /// Print the keys; send no deletes and leave the checkpoint alone
    #[arg(long)]
    dry_run: bool,

    /// Where to serve Prometheus metrics [default: 127.0.0.1:9443]
    #[arg(long, value_name = "IP:PORT")]
    admin_addr: Option<SocketAddr>,
}

pub fn run(args: Args) -> Result<(), Failure> {
    Ok(tail::run(Options { config: args.config, from: args.from, dry_run: args.dry_run, admin_addr: args.admin_addr })?)
}
