//! What the proxy is started with, and why it may not start.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::time::Duration;

use super::variables::VariablesFile;
use crate::admin::ShowKeys;
use crate::config::{Identity, Problems, SocketAccess, Source};
use crate::metrics::StatsFormat;
use crate::{backend, config, frontend, journal, route};

/// For each runtime. A name server that hangs can tie up no more threads than this.
pub(super) const LOOKUP_THREADS: usize = 16;

pub const DEFAULT_PORT: u16 = 11211;

pub struct Options {
    pub source: Source,
    pub config: config::Settings,
    pub variables: VariablesFile,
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
    pub plain_version: bool,
    pub stats_format: StatsFormat,
    /// How often the route file is looked at.
    pub reload_every: Option<Duration>,
    /// How often DNS is asked for a pool's members.
    pub dns_every: Duration,
    pub drain_timeout: Duration,
    pub pid_file: Option<PathBuf>,
    /// Each flag and its value, under mcrouter's internal names.
    pub flags: Vec<(String, String)>,
}

/// Where flags say to listen.
#[derive(Clone, Debug, Default)]
pub struct Listen {
    /// Loopback if empty.
    pub addresses: Vec<IpAddr>,
    pub ports: Vec<u16>,
    pub tls: Option<ListenTls>,
    pub socket_path: Option<PathBuf>,
    pub descriptor: Option<RawFd>,
    /// For every Unix socket, whatever the route file says.
    pub access: SocketAccess,
}

impl Listen {
    pub(super) fn is_default(&self) -> bool {
        self.ports.is_empty() && self.tls.is_none() && self.socket_path.is_none() && self.descriptor.is_none()
    }

    pub fn ports(&self) -> &[u16] {
        if self.is_default() { &[DEFAULT_PORT] } else { &self.ports }
    }
}

#[derive(Clone, Debug)]
pub struct ListenTls {
    pub ports: Vec<u16>,
    pub identity: Identity,
    /// For clients' certificates.
    pub ca: Option<PathBuf>,
    pub requires_certificate: bool,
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
    #[error(
        "the route file says where each of its routes listens, so leave out the flags for ports and sockets, or add a \"route\" for them"
    )]
    NoRouteForFlags,
    #[error("cannot offer TLS: {0}")]
    Tls(String),
    #[error("cannot write the pid file {0}: {1}")]
    PidFile(PathBuf, io::Error),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}
