//! The running proxy: its workers, reloads, upgrades and shutdown.

mod admin_keys;
mod bind;
mod control;
mod discovery;
mod load;
mod memory;
mod movement;
mod proxy;
mod reload;
mod storage;
mod upgrade;
mod upgrade_state;
mod worker;

pub use bind::{Listen, ListenTls};
pub use load::load_offline;
pub use memory::default_memory_budget;
pub use movement::movement;
pub use storage::default_journal_folder;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::admin::ShowKeys;
use crate::config::{Problems, Source};
use crate::{backend, config, frontend, journal, route};

/// For each runtime. A name server that hangs can tie up no more threads than this.
const LOOKUP_THREADS: usize = 16;

pub struct Options {
    pub source: Source,
    pub config: config::Settings,
    pub listen: Listen,
    pub admin: AdminAddress,
    pub show_keys: ShowKeys,
    pub frontend: frontend::Settings,
    pub route: route::Settings,
    pub backend: backend::Settings,
    pub journal: journal::Settings,
    /// `None` for the default.
    pub journal_folder: Option<PathBuf>,
    /// `None` for as many as there are descriptors for.
    pub max_clients: Option<usize>,
    pub allow_flush: bool,
    pub allow_verbosity: bool,
    /// How often the route file is looked at.
    pub reload_every: Option<Duration>,
    /// How often DNS is asked for a pool's members.
    pub dns_every: Duration,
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
    #[error("cannot offer TLS: {0}")]
    Tls(String),
    #[error("cannot write the pid file {0}: {1}")]
    PidFile(PathBuf, io::Error),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

/// Serves until SIGTERM or SIGINT.
pub fn run(options: Options) -> Result<(), Error> {
    if upgrade::is_trial() {
        load_offline(&options.source, None, &options.config)?;
        options.listen.certificates()?;
        return Ok(upgrade::consent()?);
    }
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(LOOKUP_THREADS).build()?;
    let served = runtime.block_on(control::serve(Arc::new(options)));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    served
}
