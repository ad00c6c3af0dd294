//! The database: questions about it, checks on it, and its log.

pub mod checks;
mod database;
mod log;

pub use database::{Database, Server};
pub use log::{Entry, Log};

use std::time::Duration;

use mysql_async::{Conn, DriverError, IoError, Opts};

use super::Error;

/// The longest that the database may stay silent.
const PATIENCE: Duration = Duration::from_secs(30);

async fn in_time<T>(work: impl Future<Output = mysql_async::Result<T>>) -> Result<T, Error> {
    match tokio::time::timeout(PATIENCE, work).await {
        Ok(result) => Ok(result?),
        Err(_) => Err(Error::Lost("did not answer in time")),
    }
}

async fn connect(source: &Opts) -> Result<Conn, Error> {
    in_time(Conn::new(source.clone())).await.map_err(|error| {
        let (cause, advice) = match error {
            Error::Database(mysql_async::Error::Server(refusal)) => (
                refusal.message,
                "check the user, its password (password_file or MEMROUTER_TAIL_PASSWORD) and whether it requires \"tls\"",
            ),
            Error::Database(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer)) => {
                ("it does not offer TLS".into(), "set its ssl_cert and ssl_key, or remove \"tls\"")
            }
            Error::Database(mysql_async::Error::Io(IoError::Io(cause))) if cause.kind() != std::io::ErrorKind::InvalidData => {
                (cause.to_string(), "check \"source\" and that the server is running")
            }
            Error::Database(mysql_async::Error::Io(cause)) if source.ssl_opts().is_some() => (cause.to_string(), "check the files and the server_name in \"tls\""),
            other => (other.to_string(), "check \"source\""),
        };
        let address = format!("{}:{}", source.ip_or_hostname(), source.tcp_port());
        Error::Connect { address, cause, advice }
    })
}

/// The server's error number, if it refused a request.
fn error_code(error: &Error) -> Option<u16> {
    match error {
        Error::Database(mysql_async::Error::Server(refusal)) => Some(refusal.code),
        _ => None,
    }
}
