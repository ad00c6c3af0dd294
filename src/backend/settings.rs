//! What the command line says about servers, and what all of them share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_rustls::rustls::ClientConfig;

use super::restart::Runs;
use super::sharing::Sharing;
use crate::config::Tls;
use crate::metrics::Watchers;
use crate::net::{Dns, tls};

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
    pub certificates: Arc<Certificates>,
    pub watchers: Arc<Watchers>,
    pub sharing: Arc<Sharing>,
    pub runs: Arc<Runs>,
    /// Woken when more is known of a server, or more is asked of one.
    pub news: Arc<Notify>,
}

#[derive(Clone, Copy, Debug)]
pub struct Keepalive {
    pub idle: Duration,
    pub interval: Duration,
    pub count: u32,
}

/// The certificates of each of the route file's TLS settings, read once and then followed.
#[derive(Default)]
pub struct Certificates(Mutex<HashMap<Tls, tls::Following<ClientConfig>>>);

impl Certificates {
    pub(super) fn of(&self, settings: &Tls) -> Result<Arc<ClientConfig>, String> {
        let mut known = self.0.lock();
        if !known.contains_key(settings) {
            known.insert(settings.clone(), tls::client(settings)?);
        }
        Ok(known[settings].current())
    }
}
