//! What can stop the tailer or interrupt its reading, each with what to do about it.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use super::Position;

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

    /// A setting, grant or table that the operator has to change.
    #[error("{0}")]
    Setup(String),

    #[error("the database failed: {0}")]
    Database(#[from] mysql_async::Error),

    #[error("the database {0}")]
    Lost(&'static str),

    #[error(
        "the database's server_id is {found}, but the position belongs to server {expected}, and \
         means nothing on another. Point \"source\" at that server; or remove the checkpoint, \
         start the tailer and then flush the caches"
    )]
    OtherServer { expected: u32, found: u32 },

    #[error(
        "{position} is not in the database's log, which runs from {oldest} to {end}: it has been \
         purged or reset, so the keys written there are unknown. Start the tailer once with \
         --from {end} and then flush the caches. To keep the log for longer, raise \
         binlog_expire_logs_seconds"
    )]
    Purged { position: Position, oldest: String, end: Position },

    #[error(
        "cannot read the log at {position}: {cause}. Give --from a position where a transaction \
         starts (SHOW BINLOG EVENTS lists them), and flush the caches if that skips any"
    )]
    BadLog { position: Position, cause: String },

    #[error("cannot keep a large transaction's keys in {}: {cause}", folder.display())]
    Spool { folder: PathBuf, cause: io::Error },

    #[error("cannot print the keys: {0}")]
    Output(io::Error),

    #[error("cannot register the metrics: {0}")]
    Metrics(#[from] prometheus::Error),

    #[error("cannot run: {0}")]
    Runtime(io::Error),
}
