//! Commit log to deletes: reads a database's log and deletes the cache keys that each committed
//! transaction made stale.
//!
//! ```text
//! Reader (mysql/ or postgres/) -> RowKeys -> Spool (until the commit) -> Batch -> Target
//! ```
//!
//! Each target has its own follower, which runs that whole line. A dead target therefore stops
//! only its own reading, and its backlog stays in the database's log, not in memory.

mod backoff;
mod batch;
mod checkpoint;
mod config;
mod connection;
mod context;
mod error;
mod follower;
mod key;
mod login;
mod metrics;
mod mysql;
mod postgres;
mod progress;
mod row_keys;
mod skips;
mod source;
mod spool;
mod start_at;
mod supervisor;
mod table_name;
mod target;
mod template;

#[cfg(fuzzing)]
pub mod statements {
    pub use super::mysql::sql::*;
}

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use hyper::StatusCode;
use tokio::net::TcpListener;
use tokio::task::LocalSet;

use self::checkpoint::CheckpointFile;
use self::config::Config;
use self::context::Context;
pub use self::error::Error;
use self::login::Protocol;
use self::metrics::Metrics;
use self::mysql::MySql;
use self::postgres::Postgres;
use self::skips::Skips;
pub use self::start_at::StartAt;
use crate::admin::http;

const DEFAULT_ADMIN_ADDR: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 9443);

pub struct Options {
    pub config: PathBuf,
    pub from: Option<StartAt>,
    pub dry_run: bool,
    pub admin_addr: Option<SocketAddr>,
}

/// Tails the log until SIGTERM or SIGINT, or an error that retrying cannot mend.
pub fn run(options: Options) -> Result<(), Error> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Runtime)?;
    match LocalSet::new().block_on(&runtime, tail(options)) {
        // As in `memrouter tail --dry-run | head`.
        Err(Error::Output(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

async fn tail(options: Options) -> Result<(), Error> {
    let config = Config::load(&options.config)?;
    let metrics = Metrics::new()?;
    serve_metrics(options.admin_addr, &metrics).await?;
    let file = (!options.dry_run).then(|| CheckpointFile::lock(&config.checkpoint)).transpose()?;
    let spool_folder = file.as_ref().map_or_else(std::env::temp_dir, CheckpointFile::folder);
    let context = Context { skips: Skips::new(&metrics), config, metrics, spool_folder, is_dry_run: options.dry_run };
    match context.config.source.protocol {
        Protocol::MySql => supervisor::run::<MySql>(context, options.from, file).await,
        Protocol::Postgres => supervisor::run::<Postgres>(context, options.from, file).await,
    }
}

async fn serve_metrics(chosen: Option<SocketAddr>, metrics: &Metrics) -> Result<(), Error> {
    let address = chosen.unwrap_or(DEFAULT_ADMIN_ADDR.into());
    let listener = match TcpListener::bind(address).await {
        Ok(listener) => listener,
        Err(cause) if chosen.is_some() => return Err(Error::AdminAddr { address, cause }),
        Err(cause) => {
            tracing::warn!("{}", Error::AdminAddr { address, cause });
            return Ok(());
        }
    };
    let address = listener.local_addr().unwrap_or(address);
    tracing::info!("serving metrics at http://{address}/metrics");
    let registry = metrics.registry.clone();
    tokio::spawn(http::serve(listener, move |visit| {
        std::future::ready(match visit.uri.path() {
            "/metrics" => http::metrics(&registry),
            _ => http::text(StatusCode::NOT_FOUND, "try /metrics\n"),
        })
    }));
    Ok(())
}
