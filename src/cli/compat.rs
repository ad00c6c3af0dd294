//! What lets a command line that was written for mcrouter run unchanged.

use std::ffi::OsString;

use clap::builder::BoolishValueParser;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

/// mcrouter's flags that take a value and mean nothing here.
const IGNORED_WITH_VALUE: &str = "
    additional-ssl-service-identities carbon-router-name client-timeout cluster-pools-timeout
    collect-rxmit-stats-every-hz config-dump-root connection-limit core-multiplier
    core-multiplier-threshold debug-fifo-root default-qos-class default-qos-path
    external-carbon-connection-log-max-burst external-carbon-connection-log-rate-per-hour
    external-carbon-connection-log-sample-rate fibers-max-pool-size fibers-pool-resize-period-ms
    fibers-record-stack-size-every fibers-stack-size file-observer-poll-period-ms
    file-observer-sleep-before-update-ms key-client-binding-nonlookaside-verifier
    logging-rtt-outlier-threshold-us max-dumped-config-age max-no-flush-event-loops
    max-rxmit-reconnect-threshold max-shadow-token-map-size max_preprocessed_config_history
    maximum-soft-tkos min-rxmit-reconnect-threshold num-listening-sockets pool-stats-config-file
    post-reconfiguration-delay-ms proxy-cpu-interval-s
    proxy-max-inflight-shadow-requests proxy-max-throttled-requests reconfiguration-jitter-ms
    regional-pools-timeout reqs-per-read rxmit-latency-deviation-us
    server-load-interval-ms server-ssl-service-identity ssl-service-identity
    stats-async-queue-length stats-logging-interval stats-root tcp-listen-backlog tcp-rto-min
    tcp-zero-copy-threshold tfo-queue-size thrift-compression-threshold thrift-listen-sock-fd
    thrift-port tls-ticket-key-seed-path waiting-request-timeout-ms xdp-tx-truncate-bytes";

/// Its switches that mean nothing here.
const IGNORED_SWITCHES: &str = "
    acl-checker-enable acl-checker-enforce constantly-reload-configs
    delete-carbon-instance-upon-init-failure destination-rate-limiting disable-failure-logging
    disable-fibers-use-guard-pages disable-miss-on-arith-errors disable-request-deadline-check
    disable-send-to-main-shard-split dump_preprocessed_config_enabled
    enable-axonlog enable-compression enable-pass-through-mode enable-qos
    enable-server-compression enable-service-router enable-ssl-tfo
    external-carbon-connection-logging-enabled force-same-thread gets jemalloc-nodump-buffers
    key-client-binding-enable key-client-binding-nonlookaside-enable no-network
    prefix-acl-checker-enable remote-thread skip-sanity-checks
    ssl-connection-cache ssl-handshake-offload ssl-service-identity-authorization-enforce
    ssl-service-identity-authorization-log ssl-use-ktls12 test-mode thread-affinity
    tls-prefer-ocb-cipher use-asynclog-version2 use-compact-serialization use-mux-io-thread-pool
    use-thrift";

/// Those of them that restrict access.
const GUARDS: [&str; 3] =
    ["acl-checker-enforce", "prefix-acl-checker-enable", "ssl-service-identity-authorization-enforce"];

/// The flags whose internal name in mcrouter is not just their own with underscores.
const INTERNAL_NAMES: [(&str, &str); 12] = [
    ("port", "ports"),
    ("ssl-port", "ssl_ports"),
    ("route-prefix", "default_route"),
    ("server-timeout", "server_timeout_ms"),
    ("timeouts-until-tko", "failures_until_tko"),
    ("probe-timeout-initial", "probe_delay_initial_ms"),
    ("probe-timeout-max", "probe_delay_max_ms"),
    ("async-dir", "async_spool"),
    ("keepalive-count", "keepalive_cnt"),
    ("keepalive-interval", "keepalive_interval_s"),
    ("keepalive-idle", "keepalive_idle_s"),
    ("log-path", "log_file"),
];

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Gives each flag its variable, lets a switch take `=0` or `=1`, and adds the ignored flags.
pub fn extend(command: Command) -> Command {
    let ignored = |name: &'static str| Arg::new(name).long(name).hide(true);
    let with_value = IGNORED_WITH_VALUE.split_whitespace().map(|name| ignored(name).allow_negative_numbers(true));
    let switches = IGNORED_SWITCHES.split_whitespace().map(|name| ignored(name).action(ArgAction::SetTrue));
    let command = command.mut_args(with_variable).args(with_value).args(switches);
    // These have to read a route file as the proxy would.
    let like_the_proxy = |flag: Arg| if flag.is_positional() { flag } else { with_optional_value(with_variable(flag)) };
    let command = ["check", "explain"]
        .into_iter()
        .fold(command, |command, name| command.mut_subcommand(name, |offline| offline.mut_args(like_the_proxy)));
    command.mut_arg("connection-limit", |limit| limit.short('n')).mut_args(with_optional_value)
}

fn with_variable(flag: Arg) -> Arg {
    let variable = format!("MEMROUTER_{}", flag.get_id().as_str().to_uppercase());
    // Kubernetes sets MEMROUTER_PORT=tcp://... in every pod that can see a service of that name.
    match std::env::var(&variable) {
        Ok(value) if value.starts_with("tcp://") => flag,
        _ => flag.env(variable).hide_env(true),
    }
}

fn with_optional_value(flag: Arg) -> Arg {
    if !matches!(flag.get_action(), ArgAction::SetTrue) {
        return flag;
    }
    let flag = flag.action(ArgAction::Set).num_args(0..=1).require_equals(true).value_name("0|1");
    flag.default_value("0")
        .default_missing_value("1")
        .value_parser(BoolishValueParser::new())
        .hide_default_value(true)
        .hide_possible_values(true)
}

/// Splits `"-p 5000"`, which Helm charts pass as one argument, and fills in `%CPU_CORES%`.
pub fn tidy(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let tidy_one = |argument: OsString| {
        let Some(text) = argument.to_str() else { return vec![argument] };
        let text = text.replace("%CPU_CORES%", &cores().to_string());
        match text.split_once(' ') {
            Some((flag, value))
                if flag.starts_with('-') && !flag.contains('=') && (flag.len() == 2 || flag.starts_with("--")) =>
            {
                [flag, value.trim()].iter().filter(|part| !part.is_empty()).map(OsString::from).collect()
            }
            _ => vec![text.into()],
        }
    };
    arguments.flat_map(tidy_one).collect()
}

/// Fails if one of them would have kept clients out.
pub fn warn_of_ignored(matches: &ArgMatches) -> Result<(), String> {
    if let Some(guard) = GUARDS.iter().find(|name| matches.get_one(name) == Some(&true)) {
        return Err(format!(
            "--{guard} is not supported, and the proxy will not run without the check that it asks for"
        ));
    }
    let all = IGNORED_WITH_VALUE.split_whitespace().chain(IGNORED_SWITCHES.split_whitespace());
    let given: Vec<_> = all.filter(|name| matches.value_source(name) == Some(ValueSource::CommandLine)).collect();
    if !given.is_empty() {
        tracing::warn!("ignoring what has no meaning in memrouter: --{}", given.join(" --"));
    }
    Ok(())
}

/// Each flag under its internal name, with its value.
pub fn internal_options(command: &Command, matches: &ArgMatches) -> Vec<(String, String)> {
    let option = |flag: &Arg| {
        let (id, long) = (flag.get_id().as_str(), flag.get_long().filter(|long| !["help", "version"].contains(long))?);
        let name = INTERNAL_NAMES
            .iter()
            .find(|(own, _)| *own == long)
            .map_or_else(|| long.replace('-', "_"), |(_, name)| (*name).into());
        let value = match matches.try_get_one::<bool>(id) {
            Ok(Some(&on)) => u8::from(on).to_string(),
            _ => matches
                .get_raw(id)
                .into_iter()
                .flatten()
                .map(|value| value.to_string_lossy())
                .collect::<Vec<_>>()
                .join(","),
        };
        Some((name, value))
    };
    command.get_arguments().filter_map(option).collect()
}
