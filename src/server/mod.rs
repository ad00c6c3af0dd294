//! The running proxy: its workers, reloads and shutdown.

mod admin_keys;
mod bind;
mod movement;
mod proxy;
mod reload;
mod storage;
mod worker;

pub use bind::Listen;
pub use movement::movement;
pub use storage::default_journal_folder;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

use crate::backend::Fleet;
use crate::config::{Plan, Problems, Source};
use crate::{admin, allocator, backend, config, frontend, journal, route};
use proxy::Proxy;
use reload::Reloader;
use worker::Workers;

pub struct Options {
    pub source: Source,
    pub config: config::Settings,
    pub listen: Listen,
    pub admin: AdminAddress,
    pub frontend: frontend::Settings,
    pub route: route::Settings,
    pub backend: backend::Settings,
    pub journal: journal::Settings,
    /// `None` for the default.
    pub journal_folder: Option<PathBuf>,
    /// `None` for as many as there are descriptors for.
    pub max_clients: Option<usize>,
    pub allow_flush: bool,
    /// How often the route file is looked at.
    pub reload_every: Option<Duration>,
    pub drain_timeout: Duration,
    pub pid_file: Option<PathBuf>,
    /// Each flag and its value, under mcrouter's internal names.
    pub flags: Vec<(String, String)>,
}

#[derive(Clone, Copy)]
pub enum AdminAddress {
    /// The proxy does without it if it is busy.
    Default(SocketAddr),
    Given(SocketAddr),
    Off,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] Problems),
    #[error(transparent)]
    Journal(#[from] journal::OpenError),
    #[error("cannot listen on {0}: {1}")]
    Listen(String, io::Error),
    #[error("{0} is the proxy's own address, so it cannot be one of its servers; choose another port with -p")]
    Loop(String),
    #[error("cannot write the pid file {0}: {1}")]
    PidFile(PathBuf, io::Error),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

/// Serves until SIGTERM or SIGINT.
pub fn run(options: Options) -> Result<(), Error> {
    let plan = config::load(&options.source, &options.config)?;
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = runtime.block_on(serve(options, Arc::new(plan)));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    served
}

/// This thread keeps everything that is not the request path: signals, reloads, probes, replays
/// and the admin address.
async fn serve(options: Options, plan: Arc<Plan>) -> Result<(), Error> {
    let [mut terminate, mut interrupt, mut hang_up] =
        [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?];
    // A limit on the size of files should fail the journal's write, not end the process.
    let _ignored = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let admission = bind::admission(&options, &plan);
    let listeners = Arc::new(options.listen.bind()?);
    bind::refuse_loops(&listeners, &plan)?;
    let admin = bind::admin(options.admin)?;
    let journal = storage::open_journal(&options, &listeners[0].endpoint)?;
    let fleet = Fleet::new(options.backend.clone(), journal, Some(Handle::current()));
    let proxy = Arc::new(Proxy::new(options, fleet, plan.clone()));
    let options = &proxy.options;
    if let Some(path) = &options.pid_file {
        fs::write(path, format!("{}\n", std::process::id())).map_err(|error| Error::PidFile(path.clone(), error))?;
    }

    let workers = Workers::start(&proxy, listeners.clone(), admission).await?;
    proxy.fleet.keep_only(&plan.servers);
    if let Some(listener) = admin {
        tokio::spawn(admin::serve(tokio::net::TcpListener::from_std(listener)?, proxy.clone())?);
    }
    tokio::spawn(proxy.clone().sample_rates());
    tokio::spawn(allocator::give_back_regularly());
    bind::announce(&listeners, &options.listen);

    let mut reloader = Reloader::new(&proxy, &workers);
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hang_up.recv() => reloader.reload(true).await,
            () = reloader.changed() => reloader.reload(false).await,
        }
    }

    tracing::info!("draining");
    options.listen.remove_socket_file();
    drop(listeners);
    workers.drain(options.drain_timeout).await;
    proxy.fleet.journal.close().await;
    options.pid_file.iter().for_each(|path| _ = fs::remove_file(path));
    tracing::info!("stopped");
    Ok(())
}
