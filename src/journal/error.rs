//! Why the journal cannot be opened, or cannot take a delete.

use std::io;
use std::path::PathBuf;

/// Why a delete was not recorded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the server is down and the journal is full; see --journal-max-mb")]
    Full,
    #[error("the server is down and the journal cannot be written: {0}")]
    Disk(io::ErrorKind),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the journal in {0} is in use by another process; stop it, or give each its own --async-dir")]
    Locked(PathBuf),
    #[error("{0} has format version {1}, which only a newer memrouter can read")]
    Newer(PathBuf, u32),
    #[error("cannot use {0} for the journal: {1}")]
    Io(PathBuf, #[source] io::Error),
}
