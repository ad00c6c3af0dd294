//! One memcached server: its connections, their batches, its health, and what it is owed.
//!
//! ```text
//! up --(errors)--> down --(probe answers, old writes are over)--> replaying --(nothing owed)--> up
//! ```
//!
//! A [`Server`] is shared by all workers and holds the health. Each worker reaches it through a
//! [`Link`] of its own, which batches requests onto one pipelined connection.

mod backoff;
mod batch;
mod connection;
mod debt;
mod dial;
mod direct;
mod gather;
mod greeting;
mod link;
mod links;
mod placeholder;
mod postponed;
mod recovery;
mod redial;
mod reply_to;
mod restart;
mod sent;
mod server;
mod servers;
mod udp;
mod unconfirmed;
mod window;
mod window_size;

pub use batch::drop_spares;
pub use dial::Keepalive;
pub use link::Link;
pub use links::Links;
pub use reply_to::{ReplyTo, Slots};
pub use restart::Run;
pub use servers::{OldWrites, Servers};
pub use unconfirmed::Unconfirmed;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use crate::metrics::Watchers;
use crate::net::Dns;

#[derive(Clone, Default)]
pub struct Settings {
    pub workers: usize,
    /// Failures in a row that take a server out. With `None`, only an unconfirmed write does.
    pub strikes: Option<u32>,
    pub first_probe: Duration,
    pub longest_probe: Duration,
    /// For each server and worker.
    pub max_outstanding: usize,
    pub connect_retries: u32,
    pub keepalive: Option<Keepalive>,
    /// How long a connection may go unused before it is closed.
    pub max_idle: Option<Duration>,
    /// The largest that a worker's window may grow, if it has one.
    pub window: Option<usize>,
    pub dns: Dns,
    pub certificates: Arc<dial::Certificates>,
    pub watchers: Arc<Watchers>,
    pub runs: Arc<restart::Runs>,
    /// Woken when more is known of a server, or more is asked of one.
    pub news: Arc<Notify>,
}
