//! The running proxy: its workers, reloads, upgrades and shutdown.

mod admin_keys;
mod bind;
mod control;
mod discovery;
mod listeners;
mod load;
mod memory;
mod movement;
mod observed;
mod options;
mod proxy;
mod reload;
mod storage;
mod upgrade;
mod upgrade_state;
mod variables;
mod worker;

pub use load::load_offline;
pub use memory::default_memory_budget;
pub use movement::{movement, resized};
pub use options::{AdminAddress, DEFAULT_PORT, Error, Listen, ListenTls, Options};
pub use storage::default_journal_folder;
pub use variables::VariablesFile;

use std::sync::Arc;

use options::LOOKUP_THREADS;

/// Serves until SIGTERM or SIGINT.
pub fn run(options: Options) -> Result<(), Error> {
    if upgrade::is_trial() {
        return upgrade::consent(&options);
    }
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(LOOKUP_THREADS).build()?;
    let served = runtime.block_on(control::serve(Arc::new(options)));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    served
}
