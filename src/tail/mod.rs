//! Commit log to deletes: reads a MySQL or MariaDB binary log and deletes the cache keys that
//! each committed transaction made stale.
//!
//! ```text
//! source::Log -> Decoder -> Spool (until the commit) -> Batch -> Target
//! ```
//!
//! Each target has its own [`Follower`], which runs that whole line. A dead target therefore
//! stops only its own reading, and its backlog stays in the database's log, not in memory.

mod backoff;
mod batch;
mod binlog;
mod checkpoint;
mod config;
mod context;
mod decoder;
mod error;
mod follower;
mod key;
mod metrics;
mod position;
mod row_keys;
mod schema;
mod skips;
mod source;
mod spool;
mod sql;
mod start;
mod tables;
mod target;
mod template;
mod transactions;

#[cfg(fuzzing)]
pub mod statements {
    pub use super::sql::*;
}

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use hyper::StatusCode;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinSet, LocalSet};

use self::checkpoint::{Checkpoint, CheckpointFile};
use self::config::Config;
use self::context::Context;
pub use self::error::Error;
use self::follower::{Follower, Progress, Sink};
use self::metrics::Metrics;
pub use self::position::Position;
use self::skips::Skips;
use self::source::{Database, checks};
use self::target::Target;
use crate::admin::http;

const DEFAULT_ADMIN_ADDR: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 9443);
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);

pub struct Options {
    pub config: PathBuf,
    pub from: Option<Position>,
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
    let mut config = Config::load(&options.config)?;
    let metrics = Metrics::new()?;
    serve_metrics(options.admin_addr, &metrics).await?;
    let file = (!options.dry_run).then(|| CheckpointFile::lock(&config.checkpoint)).transpose()?;

    let mut database = Database::connect(&config.source).await?;
    let server = database.describe().await?;
    if server.folds_names {
        config.fold_table_names();
    }
    checks::check_settings(&mut database, &server, &config).await?;
    let (sinks, spool_folder) = match &file {
        Some(file) => {
            let target = |address: &String| Sink::Target(Target::new(address, &metrics));
            (config.targets.iter().map(target).collect(), file.folder())
        }
        None => (vec![Sink::Print], std::env::temp_dir()),
    };
    let start = start::find(options.from, &sinks, &mut database, &server, &config).await?;
    drop(database);

    let context = Rc::new(Context {
        skips: Skips::new(&metrics, start.mark.delivered.clone()),
        config,
        server,
        metrics,
        spool_folder,
    });
    follow(context, sinks, start, file).await
}

/// Runs one follower for each sink, and keeps the checkpoint up with them.
async fn follow(
    context: Rc<Context>,
    sinks: Vec<Sink>,
    start: Checkpoint,
    mut file: Option<CheckpointFile>,
) -> Result<(), Error> {
    let mut terminate = signal(SignalKind::terminate()).map_err(Error::Runtime)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::Runtime)?;
    let followers: Vec<_> = sinks.into_iter().map(|sink| Follower::new(context.clone(), sink, &start)).collect();
    let progress: Vec<_> = followers.iter().map(Follower::progress).collect();
    let mut save = async || {
        let marks = progress.iter().map(|one| (one.name.clone(), one.mark()));
        match (&mut file, Checkpoint::of(start.server_id, marks.collect())) {
            (Some(file), Some(checkpoint)) => file.save(checkpoint).await,
            _ => Ok(()),
        }
    };
    // Saved before anything is read, so that a crash cannot start again at a later end.
    save().await?;
    tracing::info!(from = %start.mark.resume, "tailing the log");
    let mut running = JoinSet::new();
    for follower in followers {
        running.spawn_local(follower.run());
    }

    let mut failing = false;
    let outcome = loop {
        tokio::select! {
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
            Some(ended) = running.join_next() => {
                break Err(ended.unwrap_or_else(|panic| Error::Runtime(panic.into())));
            }
            () = tokio::time::sleep(CHECKPOINT_INTERVAL) => {}
        }
        progress.iter().map(Rc::as_ref).for_each(Progress::show_lag);
        let saved = save().await;
        if let Err(error) = &saved {
            context.metrics.checkpoint_errors.inc();
            if !failing {
                tracing::error!("{error}; deletes go on, and a restart will repeat them");
            }
        }
        failing = saved.is_err();
    };
    outcome.and(save().await)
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
