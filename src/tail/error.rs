//! What can stop the tailer or interrupt its reading, each with what to do about it.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {problem}", path.display())]
    Config { path: PathBuf, problem: String },

    #[error("checkpoint {}: {problem}", path.display())]
    Checkpoint { path: PathBuf, problem: String },

    #[error("cannot serve metrics on {address}: {cause}; choose another --admin-addr")]
    AdminAddr { address: SocketAddr, cause: io::Error },

    #[error("cannot connect to the database at {address}: {cause}; {advice}")]
    Connect { address: String, cause: String, advice: &'static str },

    #[error("the database does not offer TLS")]
    NoTls,

    /// A setting, grant or table that the operator has to change.
    #[error("{0}")]
    Setup(String),

    /// The database's own error, with its number or SQLSTATE.
    #[error("the database failed: {message} (error {code})")]
    Refused { code: String, message: String },

    #[error("the connection to the database failed: {0}")]
    Connection(io::Error),

    #[error("the database {0}")]
    Lost(&'static str),

    /// Going on would pass over changes whose keys are unknown.
    #[error("{cause}. Start the tailer once with --from {restart_at} and then flush the caches")]
    Gap { cause: String, restart_at: String },

    #[error(
        "cannot read the log at {position}: {cause}. Give --from a position where a transaction \
         starts (SHOW BINLOG EVENTS lists them), and flush the caches if that skips any"
    )]
    BadLog { position: String, cause: String },

    #[error("cannot keep a large transaction's keys in {}: {cause}", folder.display())]
    Spool { folder: PathBuf, cause: io::Error },

    #[error("cannot print the keys: {0}")]
    Output(io::Error),

    #[error("cannot register the metrics: {0}")]
    Metrics(#[from] prometheus::Error),

    #[error("cannot run: {0}")]
    Runtime(io::Error),
}

impl Error {
    pub(super) const ODD_ANSWER: Self = Self::Lost("gave an answer of an unknown shape");
    pub(super) const SILENCE: Self = Self::Lost("did not answer in time");

    /// A gap after which only the log's end is a known place to start.
    pub(super) fn gap(cause: String) -> Self {
        Self::Gap { cause, restart_at: "end".into() }
    }

    pub(super) fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted)
    }
}
