//! The settings, counters and places that every stage of the tailer is given.

use std::path::PathBuf;

use super::config::Config;
use super::metrics::Metrics;
use super::skips::Skips;

/// Stands for the target in a dry run.
const DRY_RUN: &str = "dry-run";

/// What all followers share.
pub struct Context {
    pub config: Config,
    pub metrics: Metrics,
    pub skips: Skips,
    pub spool_folder: PathBuf,
    pub is_dry_run: bool,
}

impl Context {
    /// The name of each follower.
    pub fn followers(&self) -> Vec<String> {
        if self.is_dry_run { vec![DRY_RUN.into()] } else { self.config.targets.clone() }
    }
}
