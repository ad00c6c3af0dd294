//! `memrouter tail`: delete cache keys as the database's commit log says.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::outcome::Failure;
use crate::tail::{self, Options, StartAt};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file that names the database, the targets and each table's keys
    #[arg(long, value_name = "FILE")]
    config: PathBuf,

    /// Start here in place of the checkpoint: `end`, a place in the binary log such as
    /// mysql-bin.000042:1234, or an LSN such as 0/16B3748
    #[arg(long, value_name = "POSITION")]
    from: Option<StartAt>,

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
