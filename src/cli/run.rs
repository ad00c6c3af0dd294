//! `memrouter` with no subcommand: the proxy.

use std::time::Duration;

use clap::{ArgMatches, Command};

use super::compat;
use super::flags::{
    Admin, ClientTlsFlags, DEFAULT_ADMIN, Flags, Overflow, ServerFlags, ShowKeys, SourceFlags, StatsFormat, Validate,
    identity, unless_zero,
};
use super::outcome::Failure;
use crate::backend::Keepalive;
use crate::config::{SocketAccess, Source, Tls};
use crate::daemon::{self, AdminAddress, Listen, ListenTls, Options, VariablesFile};
use crate::net::Dns;
use crate::{admin, backend, config, frontend, journal, metrics};

const MAX_CLIENT_OUTSTANDING: usize = 1024;
const MAX_SERVER_OUTSTANDING: usize = 100_000;
const FASTEST_RELOAD: Duration = Duration::from_millis(10);

pub fn run(flags: Flags, command: &Command, matches: &ArgMatches) -> Result<(), Failure> {
    compat::warn_of_ignored(matches)?;
    let validate = flags.source.validate_config;
    let options = options(flags, compat::internal_options(command, matches))?;
    if validate == Some(Validate::Exit) {
        let plan = daemon::load_offline(&options.source, None, &options.config).map_err(Failure::invalid)?;
        plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        return Ok(());
    }
    daemon::run(options).map_err(|error| match error {
        daemon::Error::Config(_) if validate.is_some() => Failure::invalid(error),
        _ => error.into(),
    })
}

fn options(flags: Flags, internal: Vec<(String, String)>) -> Result<Options, Failure> {
    let Flags { source, routing, clients, servers, tls, journal, process } = flags;
    let config = routing.config();
    let workers = config.num_proxies;
    let listen = Listen {
        addresses: clients.listen_addresses,
        ports: clients.port,
        tls: listen_tls(tls, &config.tls)?,
        socket_path: clients.unix_domain_sock,
        descriptor: clients.listen_sock_fd.filter(|&descriptor| descriptor >= 0),
        access: SocketAccess { mode: clients.socket_mode, group: clients.socket_group },
    };
    let period = source.reconfiguration_delay_ms.max(FASTEST_RELOAD);
    let retain_source_ip = config.retain_source_ip;
    Ok(Options {
        variables: VariablesFile::new(routing.runtime_vars_file.clone(), period, config.variables.clone()),
        config: config::Settings {
            router_name: listen.ports().first().unwrap_or(&0).to_string(),
            asynclog_disabled: journal.asynclog_disable,
            auth_file: clients.auth_file,
            strict: source.validate_config.is_some(),
            ..config
        },
        reload_every: (!source.disable_reload_configs).then_some(period),
        source: route_file(source)?,
        listen,
        admin: match process.admin_addr {
            None => AdminAddress::Default(DEFAULT_ADMIN),
            Some(Admin::At(address)) => AdminAddress::Given(address),
            Some(Admin::Off) => AdminAddress::Off,
        },
        show_keys: match process.show_keys {
            ShowKeys::Loopback => admin::ShowKeys::Loopback,
            ShowKeys::Anyone => admin::ShowKeys::Anyone,
            ShowKeys::Nobody => admin::ShowKeys::Nobody,
        },
        dns_every: servers.dns_interval,
        frontend: frontend::Settings {
            max_value: usize::from(clients.max_value_mb) << 20,
            max_outstanding: match clients.max_client_outstanding_reqs {
                0 => MAX_CLIENT_OUTSTANDING,
                given => given.min(MAX_CLIENT_OUTSTANDING),
            },
            miss_on_errors: !clients.disable_miss_on_get_errors,
            retain_source_ip,
            group_errors: clients.group_remote_errors,
            budget: frontend::Budget::new(
                clients.max_memory_mb.map_or_else(daemon::default_memory_budget, |mib| (mib as usize) << 20),
            )
            .into(),
        },
        route: routing.route(),
        backend: backend_settings(&servers, workers),
        journal: journal::Settings {
            max_bytes: u64::from(journal.journal_max_mb) << 20,
            overflow: match journal.journal_overflow {
                Overflow::Refuse => journal::Overflow::Refuse,
                Overflow::Flush => journal::Overflow::Flush,
            },
            keep: Duration::from_secs(journal.journal_keep.into()),
        },
        journal_folder: journal.async_dir,
        max_clients: Some(clients.max_conns).filter(|&clients| clients > 1),
        allow_flush: clients.enable_flush_cmd,
        allow_verbosity: clients.enable_verbosity_cmd,
        stats_format: match clients.stats_format {
            StatsFormat::Mcrouter => metrics::StatsFormat::Mcrouter,
            StatsFormat::Memcached => metrics::StatsFormat::Memcached,
        },
        plain_version: clients.plain_version,
        drain_timeout: process.drain_timeout,
        pid_file: process.pid_file,
        flags: internal,
    })
}

/// `towards_servers` supplies what the flags for clients leave out.
fn listen_tls(flags: ClientTlsFlags, towards_servers: &Tls) -> Result<Option<ListenTls>, Failure> {
    if flags.ssl_port.is_empty() {
        return Ok(None);
    }
    let identity =
        identity(&flags.server_pem_cert_path, &flags.server_pem_key_path).or(towards_servers.identity.clone());
    let identity = identity
        .ok_or_else(|| Failure::invalid("--ssl-port needs --server-pem-cert-path and --server-pem-key-path"))?;
    let ca = flags.server_pem_ca_path.or(towards_servers.ca.clone());
    if flags.ssl_require_peer_certs && ca.is_none() {
        return Err(Failure::invalid("--ssl-require-peer-certs needs --server-pem-ca-path"));
    }
    Ok(Some(ListenTls { ports: flags.ssl_port, identity, ca, requires_certificate: flags.ssl_require_peer_certs }))
}

fn route_file(flags: SourceFlags) -> Result<Source, Failure> {
    Ok(match (flags.config, flags.config_file, flags.config_str) {
        (Some(config), ..) => match config.strip_prefix("file:") {
            Some(path) => Source::File(path.into()),
            // Neither JSON nor a comment starts like this, so a path is meant.
            None if !config.contains('{') => Source::File(config.into()),
            None => Source::Text(config),
        },
        (None, Some(_), Some(_)) => return Err(Failure::invalid("give --config-file or --config-str, not both")),
        (None, Some(path), None) => Source::File(path),
        (None, None, Some(text)) => Source::Text(text),
        (None, None, None) if flags.servers.is_empty() => {
            return Err(Failure::invalid(
                "no servers: give --servers HOST:PORT,.. or --config-file PATH, or try `memrouter demo`",
            ));
        }
        (None, None, None) => config::from_servers(&flags.servers, &flags.gutter, &flags.shared_journal),
    })
}

fn backend_settings(flags: &ServerFlags, workers: usize) -> backend::Settings {
    backend::Settings {
        workers,
        strikes: (!flags.disable_tko_tracking).then_some(flags.timeouts_until_tko),
        first_probe: flags.probe_timeout_initial,
        longest_probe: flags.probe_timeout_max,
        max_outstanding: match flags.target_max_inflight_requests {
            0 => MAX_SERVER_OUTSTANDING,
            in_flight => in_flight.saturating_add(flags.target_max_pending_requests),
        },
        connect_retries: flags.connect_timeout_retries,
        keepalive: (flags.keepalive_count > 0).then(|| Keepalive {
            idle: Duration::from_secs(flags.keepalive_idle),
            interval: Duration::from_secs(flags.keepalive_interval),
            count: flags.keepalive_count,
        }),
        max_idle: unless_zero(flags.reset_inactive_connection_interval),
        window: Some(flags.window_max).filter(|&window| window > 0),
        dns: Dns(flags.dns_server),
        ..backend::Settings::default()
    }
}
