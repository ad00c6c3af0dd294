//! The settings, counters and places that every stage of the tailer is given.

use std::path::PathBuf;

use super::config::Config;
use super::metrics::Metrics;
use super::skips::Skips;
use super::source::Server;

/// What all followers share.
pub struct Context {
    pub config: Config,
    pub server: Server,
    pub metrics: Metrics,
    pub skips: Skips,
    pub spool_folder: PathBuf,
}
