//! The proxy's flags. Where mcrouter has a flag for the same thing, the name is mcrouter's.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};

use super::outcome::Failure;
use crate::config::{self, Address, Identity, RoutingPrefix, SocketMode, Tls, Verify};
use crate::daemon::VariablesFile;
use crate::{logging, route};

pub const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 9442);

#[derive(Args)]
pub struct Flags {
    #[command(flatten)]
    pub source: SourceFlags,
    #[command(flatten)]
    pub routing: RoutingFlags,
    #[command(flatten)]
    pub clients: ClientFlags,
    #[command(flatten)]
    pub servers: ServerFlags,
    #[command(flatten)]
    pub tls: ClientTlsFlags,
    #[command(flatten)]
    pub journal: JournalFlags,
    #[command(flatten)]
    pub process: ProcessFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Routes")]
pub struct SourceFlags {
    /// Hash keys over these servers, with no route file
    #[arg(long, value_name = "HOST:PORT,..", value_delimiter = ',', action = clap::ArgAction::Set, conflicts_with_all = ["config", "config_file", "config_str"])]
    pub servers: Vec<Address>,
    /// With --servers: where a failed server's keys go
    #[arg(long, value_name = "HOST:PORT,..", value_delimiter = ',', action = clap::ArgAction::Set, requires = "servers")]
    pub gutter: Vec<Address>,
    /// With --servers: one to three memcached through which all sidecars share the deletes that they owe
    #[arg(long, value_name = "HOST:PORT,..", value_delimiter = ',', action = clap::ArgAction::Set, requires = "servers")]
    pub shared_journal: Vec<Address>,
    /// The route file, as file:PATH or as JSON
    #[arg(long)]
    pub config: Option<String>,
    /// The path of the route file, or of twemproxy's YAML
    #[arg(short = 'f', long, value_name = "PATH")]
    pub config_file: Option<PathBuf>,
    /// The route file's text
    #[arg(long, value_name = "JSON", hide_short_help = true)]
    pub config_str: Option<String>,
    /// Check the route file strictly, then exit or run
    #[arg(long, value_name = "THEN", num_args = 0..=1, require_equals = true, default_missing_value = "exit", hide_short_help = true)]
    pub validate_config: Option<Validate>,
    /// Reload only on SIGHUP
    #[arg(long, hide_short_help = true)]
    pub disable_reload_configs: bool,
    /// How often the route file is looked at
    #[arg(long, value_name = "MS", default_value = "500", value_parser = milliseconds, hide_short_help = true)]
    pub reconfiguration_delay_ms: Duration,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Validate {
    Exit,
    Run,
}

/// What changes the meaning of a route file, so that `check` and `explain` take it too.
#[derive(Args)]
#[command(next_help_heading = "Routes")]
pub struct RoutingFlags {
    /// This host's routing prefix
    #[arg(short = 'R', long, value_name = "/REGION/CLUSTER/", default_value = "/././")]
    route_prefix: RoutingPrefix,
    /// Constants for the route file's macros
    #[arg(long, value_name = "NAME:VALUE,..", value_parser = parameters, hide_short_help = true)]
    config_params: Option<Parameters>,
    /// More of them, which win
    #[arg(long, value_name = "NAME:VALUE,..", value_parser = parameters, hide_short_help = true)]
    additional_config_params: Option<Parameters>,
    /// A JSON object of variables for shadows and weights, which is read again when it changes
    #[arg(long, value_name = "PATH", hide_short_help = true)]
    pub runtime_vars_file: Option<PathBuf>,
    /// Note each client's address, for OriginalClientHashRoute
    #[arg(long, hide_short_help = true)]
    retain_source_ip: bool,
    /// Leave keys as they are, whatever shard_splits say
    #[arg(long, hide_short_help = true)]
    disable_shard_split_route: bool,
    /// Put a LoggingRoute at the root, as mcrouter does; it logs nothing
    #[arg(long, hide_short_help = true)]
    enable_logging_route: bool,
    /// Send keys with an unknown routing prefix to the default route
    #[arg(long, hide_short_help = true)]
    send_invalid_route_to_default: bool,
    /// Answer everything but reads as an empty cache would
    #[arg(long, hide_short_help = true)]
    allow_only_gets: bool,
    /// Store longer values in chunks; 0 is never
    #[arg(long, value_name = "BYTES", default_value_t = 0, hide_short_help = true)]
    big_value_split_threshold: usize,
    /// Chunks in flight for one value
    #[arg(long, value_name = "N", default_value_t = 10, hide_short_help = true)]
    big_value_batch_size: usize,
    /// Hide the flag that marks a split value
    #[arg(long, hide_short_help = true)]
    big_value_hide_reply_flag: bool,
    /// Copies outstanding for each shadowed server
    #[arg(long, value_name = "N", default_value_t = 1000, hide_short_help = true)]
    target_max_shadow_requests: usize,
    /// The macro constant service-name
    #[arg(long, value_name = "NAME", default_value = "mcrouter", hide_short_help = true)]
    service_name: String,
    /// How long a server has to answer
    #[arg(short = 't', long, value_name = "MS", default_value = "1000", value_parser = timeout, help_heading = "Servers")]
    server_timeout: Duration,
    /// The timeout for pools of this cluster; 0 is --server-timeout
    #[arg(long, value_name = "MS", default_value = "0", value_parser = milliseconds, help_heading = "Servers", hide_short_help = true)]
    within_cluster_timeout_ms: Duration,
    /// The same for this region's other clusters
    #[arg(long, value_name = "MS", default_value = "0", value_parser = milliseconds, help_heading = "Servers", hide_short_help = true)]
    cross_cluster_timeout_ms: Duration,
    /// The same for other regions
    #[arg(long, value_name = "MS", default_value = "0", value_parser = milliseconds, help_heading = "Servers", hide_short_help = true)]
    cross_region_timeout_ms: Duration,
    /// Our certificate, for pools that ask for TLS in mcrouter's way
    #[arg(long, value_name = "PATH", requires = "pem_key_path", help_heading = "TLS", hide_short_help = true)]
    pem_cert_path: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PATH", requires = "pem_cert_path", help_heading = "TLS", hide_short_help = true)]
    pem_key_path: Option<PathBuf>,
    /// The authorities that those pools' certificates are checked against
    #[arg(long, value_name = "PATH", help_heading = "TLS", hide_short_help = true)]
    pem_ca_path: Option<PathBuf>,
    /// Check them
    #[arg(long, help_heading = "TLS", hide_short_help = true)]
    ssl_verify_peers: bool,
    /// Worker threads, or "auto" for one on each core
    #[arg(long, alias = "proxy-threads", value_name = "N", default_value = "1", value_parser = workers, help_heading = "Process")]
    num_proxies: usize,
}

impl RoutingFlags {
    pub fn config(&self) -> config::Settings {
        let parameters = [&self.config_params, &self.additional_config_params].into_iter().flatten();
        config::Settings {
            route_prefix: self.route_prefix.clone(),
            num_proxies: self.num_proxies,
            server_timeout: self.server_timeout,
            within_cluster_timeout: unless_zero(self.within_cluster_timeout_ms),
            cross_cluster_timeout: unless_zero(self.cross_cluster_timeout_ms),
            cross_region_timeout: unless_zero(self.cross_region_timeout_ms),
            config_params: parameters.flat_map(|parameters| parameters.0.clone()).collect(),
            host_id: config::host_id(),
            service_name: self.service_name.clone(),
            big_value_threshold: self.big_value_split_threshold,
            big_value_batch_size: self.big_value_batch_size,
            big_value_hide_reply_flag: self.big_value_hide_reply_flag,
            shard_splits_disabled: self.disable_shard_split_route,
            retain_source_ip: self.retain_source_ip,
            logging_route: self.enable_logging_route,
            variables: self.runtime_vars_file.as_deref().and_then(VariablesFile::read).unwrap_or_default(),
            tls: Arc::new(Tls {
                ca: self.pem_ca_path.clone(),
                identity: identity(&self.pem_cert_path, &self.pem_key_path),
                server_name: None,
                verify: if self.ssl_verify_peers { Verify::Chain } else { Verify::Nothing },
            }),
            ..config::Settings::default()
        }
    }

    pub fn route(&self) -> route::Settings {
        route::Settings {
            invalid_route_to_default: self.send_invalid_route_to_default,
            allow_only_gets: self.allow_only_gets,
            max_shadow_requests: self.target_max_shadow_requests,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Clients")]
pub struct ClientFlags {
    /// Ports to listen on [default: 11211]
    #[arg(short, long, value_name = "PORT,..", value_delimiter = ',', action = clap::ArgAction::Set)]
    pub port: Vec<u16>,
    /// Addresses to listen on [default: loopback]
    #[arg(long, value_name = "IP,..", value_delimiter = ',', action = clap::ArgAction::Set)]
    pub listen_addresses: Vec<IpAddr>,
    /// A Unix socket to listen on
    #[arg(long, value_name = "PATH")]
    pub unix_domain_sock: Option<PathBuf>,
    /// The mode of every Unix socket that is listened on, such as 0660
    #[arg(long, value_name = "OCTAL")]
    pub socket_mode: Option<SocketMode>,
    /// Their group, which the proxy's user has to be in
    #[arg(long, value_name = "GROUP")]
    pub socket_group: Option<String>,
    /// Whose meaning plain `stats` gives to cmd_get and its like: mcrouter's rates, or memcached's counts
    #[arg(long, value_name = "WHOSE", default_value = "mcrouter")]
    pub stats_format: StatsFormat,
    /// An inherited socket to listen on
    #[arg(long, value_name = "FD", hide_short_help = true)]
    pub listen_sock_fd: Option<i32>,
    /// Have clients log in, with one of this file's lines of user:password
    #[arg(long, value_name = "PATH")]
    pub auth_file: Option<PathBuf>,
    /// Let flush_all empty every server
    #[arg(long)]
    pub enable_flush_cmd: bool,
    /// Let any client set the log level, with `get __mcrouter__.verbosity(N)`
    #[arg(long, hide_short_help = true)]
    pub enable_verbosity_cmd: bool,
    /// Answer `version` with a number alone, as some clients that discover need; a discover: pool does so too
    #[arg(long, hide_short_help = true)]
    pub plain_version: bool,
    /// Answer a failed read with the error, not with a miss
    #[arg(long, hide_short_help = true)]
    pub disable_miss_on_get_errors: bool,
    /// Report every failure as "remote error"
    #[arg(long, hide_short_help = true)]
    pub group_remote_errors: bool,
    /// Turn away more clients than this; 0 or 1 is as many as there are descriptors for
    #[arg(long, value_name = "N", default_value_t = 0, hide_short_help = true)]
    pub max_conns: usize,
    /// Requests in flight for one client, at most 1024
    #[arg(long, value_name = "N", default_value_t = 1024, hide_short_help = true)]
    pub max_client_outstanding_reqs: usize,
    /// The memory that all clients' requests and replies may take together [default: 128, or half of a container's limit]
    #[arg(long, value_name = "MIB", value_parser = value_parser!(u32).range(1..=1 << 20))]
    pub max_memory_mb: Option<u32>,
    /// The largest value that a client may send
    #[arg(long, value_name = "MIB", default_value_t = 32, value_parser = value_parser!(u16).range(1..=1024), hide_short_help = true)]
    pub max_value_mb: u16,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum StatsFormat {
    Mcrouter,
    Memcached,
}

#[derive(Args)]
#[command(next_help_heading = "TLS")]
pub struct ClientTlsFlags {
    /// Ports on which clients use TLS
    #[arg(long, value_name = "PORT,..", value_delimiter = ',', action = clap::ArgAction::Set, hide_short_help = true)]
    pub ssl_port: Vec<u16>,
    /// The certificate that they are shown [default: --pem-cert-path]
    #[arg(long, value_name = "PATH", requires = "server_pem_key_path", hide_short_help = true)]
    pub server_pem_cert_path: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PATH", requires = "server_pem_cert_path", hide_short_help = true)]
    pub server_pem_key_path: Option<PathBuf>,
    /// The authorities that clients' certificates are checked against [default: --pem-ca-path]
    #[arg(long, value_name = "PATH", hide_short_help = true)]
    pub server_pem_ca_path: Option<PathBuf>,
    /// Refuse a client that shows no certificate
    #[arg(long, hide_short_help = true)]
    pub ssl_require_peer_certs: bool,
}

pub fn identity(cert: &Option<PathBuf>, key: &Option<PathBuf>) -> Option<Identity> {
    Some(Identity { cert: cert.clone()?, key: key.clone()? })
}

#[derive(Args)]
#[command(next_help_heading = "Servers")]
pub struct ServerFlags {
    /// Failed reads in a row that take a server out
    #[arg(long, value_name = "N", default_value_t = 3)]
    pub timeouts_until_tko: u32,
    /// The wait before the first probe of a server that is out
    #[arg(short = 'r', long, alias = "retry-timeout", value_name = "MS", default_value = "100", value_parser = timeout)]
    pub probe_timeout_initial: Duration,
    /// The longest wait between probes
    #[arg(long, value_name = "MS", default_value = "2000", value_parser = timeout)]
    pub probe_timeout_max: Duration,
    /// Take a server out only for what it may have missed
    #[arg(long, hide_short_help = true)]
    pub disable_tko_tracking: bool,
    /// More tries after a connection attempt times out
    #[arg(long, value_name = "N", default_value_t = 0, hide_short_help = true)]
    pub connect_timeout_retries: u32,
    /// Requests outstanding for each server and worker: the sum of this flag and the next
    #[arg(long, value_name = "N", default_value_t = 0, hide_short_help = true)]
    pub target_max_inflight_requests: usize,
    /// It counts only with the flag before it; without that, the limit is 100000
    #[arg(long, value_name = "N", default_value_t = 100_000, hide_short_help = true)]
    pub target_max_pending_requests: usize,
    /// The most that one worker may have outstanding over all servers; 0 is no limit
    #[arg(
        long,
        alias = "proxy-max-inflight-requests",
        value_name = "N",
        default_value_t = 16_384,
        hide_short_help = true
    )]
    pub window_max: usize,
    /// Ask this name server, not the system's
    #[arg(long, value_name = "IP:PORT", hide_short_help = true)]
    pub dns_server: Option<SocketAddr>,
    /// How often the members of dns:, dnssrv: and discover: pools are looked up
    #[arg(long, value_name = "MS", default_value = "5000", value_parser = timeout, hide_short_help = true)]
    pub dns_interval: Duration,
    /// Close a server connection that has been idle this long; 0 is never
    #[arg(long, value_name = "MS", default_value = "0", value_parser = milliseconds, hide_short_help = true)]
    pub reset_inactive_connection_interval: Duration,
    /// Unanswered TCP keepalives that end a connection; 0 sends none
    #[arg(short = 'K', long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=127), hide_short_help = true)]
    pub keepalive_count: u32,
    /// The time between keepalives
    #[arg(short = 'i', long, value_name = "SECONDS", default_value_t = 60, value_parser = value_parser!(u64).range(1..=32767), hide_short_help = true)]
    pub keepalive_interval: u64,
    /// The silence before the first keepalive
    #[arg(short = 'I', long, value_name = "SECONDS", default_value_t = 300, value_parser = value_parser!(u64).range(1..=32767), hide_short_help = true)]
    pub keepalive_idle: u64,
}

#[derive(Args)]
#[command(next_help_heading = "Journal")]
pub struct JournalFlags {
    /// The folder for deletes that servers missed [default: one under ~/.local/state/memrouter]
    #[arg(short, long, value_name = "PATH")]
    pub async_dir: Option<PathBuf>,
    /// The most that may be owed
    #[arg(long, value_name = "MIB", default_value_t = 256)]
    pub journal_max_mb: u32,
    /// When it is full: refuse deletes, or flush the server when it returns
    #[arg(long, value_name = "THEN", default_value = "refuse")]
    pub journal_overflow: Overflow,
    /// How long debts to a server that left the route file are kept
    #[arg(long, value_name = "SECONDS", default_value_t = 86_400, hide_short_help = true)]
    pub journal_keep: u32,
    /// Keep no journal: a missed delete is an error
    #[arg(long, hide_short_help = true)]
    pub asynclog_disable: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Overflow {
    Refuse,
    Flush,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ShowKeys {
    Loopback,
    Anyone,
    Nobody,
}

#[derive(Args)]
#[command(next_help_heading = "Process")]
pub struct ProcessFlags {
    /// Where to serve metrics and the status page, or "off" [default: 127.0.0.1:9442]
    #[arg(long, value_name = "IP:PORT", value_parser = admin_address)]
    pub admin_addr: Option<Admin>,
    /// Who may see keys on the status page and in `memrouter watch`
    #[arg(long, value_name = "WHO", default_value = "loopback", hide_short_help = true)]
    pub show_keys: ShowKeys,
    /// How long SIGTERM or an upgrade waits for requests under way
    #[arg(long, value_name = "MS", default_value = "5000", value_parser = milliseconds, hide_short_help = true)]
    pub drain_timeout: Duration,
    /// A file to hold the process id
    #[arg(short = 'P', long, value_name = "PATH", hide_short_help = true)]
    pub pid_file: Option<PathBuf>,
}

#[derive(Clone, Copy)]
pub enum Admin {
    At(SocketAddr),
    Off,
}

#[derive(Args)]
#[command(next_help_heading = "Logs")]
pub struct LogFlags {
    /// How each line is written
    #[arg(long, global = true, value_name = "FORM", default_value = "text")]
    log_format: LogFormat,
    /// Append to this file, not to standard error
    #[arg(short = 'L', long, global = true, value_name = "PATH", hide_short_help = true)]
    pub log_path: Option<PathBuf>,
    /// 0 for warnings only, 2 for detail
    #[arg(short, long, global = true, value_name = "N", default_value_t = 1, hide_short_help = true)]
    verbosity: u8,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl LogFlags {
    pub fn start(&self) -> Result<(), Failure> {
        logging::set_verbosity(self.verbosity);
        let path = self.log_path.as_deref();
        logging::start(path, self.log_format == LogFormat::Json).map_err(|error| {
            format!("cannot log to {}: {error}", path.unwrap_or("standard error".as_ref()).display()).into()
        })
    }

    /// Whether the log is text on standard error.
    pub fn is_plain(&self) -> bool {
        self.log_format == LogFormat::Text && self.log_path.is_none()
    }
}

pub fn unless_zero(time: Duration) -> Option<Duration> {
    Some(time).filter(|time| !time.is_zero())
}

fn milliseconds(text: &str) -> Result<Duration, &'static str> {
    text.parse::<u32>()
        .map(|count| Duration::from_millis(count.into()))
        .map_err(|_| "expected a whole number of milliseconds")
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    unless_zero(milliseconds(text)?).ok_or("it must be at least 1")
}

fn workers(text: &str) -> Result<usize, &'static str> {
    match text {
        "auto" => Ok(super::compat::cores()),
        _ => text
            .parse()
            .ok()
            .filter(|count| (1..=1024).contains(count))
            .ok_or("expected a number from 1 to 1024, or \"auto\""),
    }
}

fn admin_address(text: &str) -> Result<Admin, &'static str> {
    match text {
        "off" => Ok(Admin::Off),
        _ => text.parse().map(Admin::At).map_err(|_| "expected an address such as 127.0.0.1:9442, or \"off\""),
    }
}

#[derive(Clone)]
struct Parameters(Vec<(String, String)>);

fn parameters(text: &str) -> Result<Parameters, String> {
    let pair = |pair: &str| {
        pair.split_once(':')
            .map(|(name, value)| (name.into(), value.into()))
            .ok_or(format!("{pair:?} is not name:value"))
    };
    text.split(',').filter(|pair| !pair.is_empty()).map(pair).collect::<Result<_, _>>().map(Parameters)
}
