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
mod tables;
mod target;
mod template;
mod transactions;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use hyper::StatusCode;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinSet, LocalSet};

use self::checkpoint::{Checkpoint, CheckpointFile, Mark};
use self::config::Config;
pub use self::error::Error;
use self::follower::{Context, Follower, Progress, Sink};
use self::metrics::Metrics;
pub use self::position::Position;
use self::schema::Schema;
use self::skips::Skips;
use self::source::{Database, Server, checks};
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
    let start = find_start(options.from, &mut database, &server, &config).await?;
    checks::check_log_access(&config.source, &start.resume).await?;
    drop(database);

    let (sinks, spool_folder) = match &file {
        Some(file) => {
            let target = |address: &String| Sink::Target(Target::new(address, &metrics));
            (config.targets.iter().map(target).collect(), file.folder())
        }
        None => (vec![Sink::Print], std::env::temp_dir()),
    };
    let context = Rc::new(Context {
        skips: Skips::new(&metrics, start.delivered.clone()),
        config,
        server,
        metrics,
        spool_folder,
    });
    follow(context, sinks, start, file).await
}

/// `--from` if given, else the checkpoint, else the end of the log.
async fn find_start(
    from: Option<Position>,
    database: &mut Database,
    server: &Server,
    config: &Config,
) -> Result<Mark, Error> {
    let mut start = match from {
        Some(position) => Mark::at(position, Rc::default()),
        None => match Checkpoint::read(&config.checkpoint)? {
            Some(checkpoint) => {
                server.must_have_id(checkpoint.server_id)?;
                checkpoint.mark
            }
            None => Mark::at(database.log_end().await?.position, Rc::default()),
        },
    };
    database.must_hold(&start.resume).await?;

    let mut schema = Schema::new();
    for (name, templates) in &config.tables {
        let saved = start.schema.get(name).cloned();
        let table = checks::check_table(database, name, templates, saved).await?;
        schema.insert(name.clone(), table);
    }
    start.schema = Rc::new(schema);
    Ok(start)
}

/// Runs one follower for each sink, and keeps the checkpoint at the slowest.
async fn follow(
    context: Rc<Context>,
    sinks: Vec<Sink>,
    start: Mark,
    mut file: Option<CheckpointFile>,
) -> Result<(), Error> {
    let mut terminate = signal(SignalKind::terminate()).map_err(Error::Runtime)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::Runtime)?;
    let mut save = async |mark: Mark| match &mut file {
        Some(file) => file.save(Checkpoint::new(context.server.id, mark)).await,
        None => Ok(()),
    };
    // Saved before anything is read, so that a crash cannot start again at a later end.
    save(start.clone()).await?;
    tracing::info!(from = %start.resume, "tailing the log");

    let mut followers = JoinSet::new();
    let mut progress = Vec::new();
    for sink in sinks {
        let follower = Follower::new(context.clone(), sink, start.clone());
        progress.push(follower.progress());
        followers.spawn_local(follower.run());
    }
    let slowest = || {
        let marks = progress.iter().map(|progress| progress.mark());
        let slowest = marks.min_by(|a, b| a.delivered.cmp(&b.delivered));
        slowest.unwrap_or_else(|| start.clone())
    };

    let mut failing = false;
    let outcome = loop {
        tokio::select! {
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
            Some(ended) = followers.join_next() => {
                break Err(ended.unwrap_or_else(|panic| Error::Runtime(panic.into())));
            }
            () = tokio::time::sleep(CHECKPOINT_INTERVAL) => {}
        }
        progress.iter().map(Rc::as_ref).for_each(Progress::show_lag);
        let saved = save(slowest()).await;
        if let Err(error) = &saved {
            context.metrics.checkpoint_errors.inc();
            if !failing {
                tracing::error!("{error}; deletes go on, and a restart will repeat them");
            }
        }
        failing = saved.is_err();
    };
    outcome.and(save(slowest()).await)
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
    tokio::spawn(http::serve(listener, move |uri| match uri.path() {
        "/metrics" => http::metrics(&registry),
        _ => http::text(StatusCode::NOT_FOUND, "try /metrics\n"),
    }));
    Ok(())
}
