//! A [`Snapshot`] as the `stats` command gives it: mcrouter's groups and names, which its
//! exporter reads, and those of memcached's that other tools look for.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::counter::{Counter, sum};
use super::{Event, Health, Outcome, ServerSnapshot, Snapshot, memcached_stats};
use crate::protocol::client::VERSION;
use crate::protocol::{Cause, Op, unix_now};

/// mcrouter's rates are averages over this long.
const RATE_WINDOW: Duration = Duration::from_secs(240);

const RESULTS: [(&str, Cause); 7] = [
    ("connect_error", Cause::ConnectError),
    ("connect_timeout", Cause::ConnectTimeout),
    ("data_timeout", Cause::Timeout),
    ("busy", Cause::Busy),
    ("tko", Cause::Down),
    ("local_error", Cause::BadKey),
    ("remote_error", Cause::Remote),
];

/// Whose meaning plain `stats` gives to the names that both have. mcrouter's exporter asks for `stats all`.
#[derive(Clone, Copy, PartialEq)]
pub enum StatsFormat {
    Mcrouter,
    Memcached,
}

#[derive(Default)]
struct Stats(Vec<(String, String)>);

impl Stats {
    fn add(&mut self, name: impl Into<String>, value: impl ToString) {
        self.0.push((name.into(), value.to_string()));
    }
}

/// Earlier totals, to work out rates from.
pub struct Rates {
    samples: VecDeque<(Instant, HashMap<String, u64>)>,
}

impl Rates {
    /// How often [`Rates::sample`] should be called.
    pub const PERIOD: Duration = Duration::from_secs(30);

    pub fn new(start: Instant) -> Rates {
        Rates { samples: [(start, HashMap::new())].into() }
    }

    pub fn sample(&mut self, snapshot: &Snapshot, now: Instant) {
        self.samples.retain(|(at, _)| now - *at < RATE_WINDOW);
        self.samples.push_back((now, totals(snapshot).into_iter().collect()));
    }

    fn per_second(&self, name: &str, total: u64, now: Instant) -> f64 {
        self.samples.front().map_or(0.0, |(at, earlier)| {
            total.saturating_sub(earlier.get(name).copied().unwrap_or(0)) as f64 / (now - *at).as_secs_f64().max(1.0)
        })
    }
}

/// The lines of a group, or `None` if there is no such group.
pub fn stats(
    group: &str,
    format: StatsFormat,
    snapshot: &Snapshot,
    rates: &Rates,
    now: Instant,
) -> Option<Vec<(String, String)>> {
    let mut stats = Stats::default();
    match group {
        "" | "all" | "detailed" | "ods" => {
            process(&mut stats, snapshot);
            gauges(&mut stats, snapshot);
            memcached_stats::further(snapshot).into_iter().for_each(|(name, value)| stats.add(name, value));
            let gives_counts = group.is_empty() && format == StatsFormat::Memcached;
            for (name, total) in totals(snapshot) {
                match memcached_stats::count(&name, snapshot).filter(|_| gives_counts) {
                    Some(count) => stats.add(&name, count),
                    None => stats.add(&name, format_args!("{:.3}", rates.per_second(&name, total, now))),
                }
                stats.add(name + "_count", total);
            }
        }
        "count" => totals(snapshot).into_iter().for_each(|(name, total)| stats.add(name + "_count", total)),
        "servers" => snapshot.servers.iter().for_each(|server| server_line(&mut stats, server, snapshot.workers)),
        "suspect_servers" => {
            for server in snapshot.servers.iter().filter(|server| server.strikes > 0 || server.health != Health::Up) {
                let status = if server.health == Health::Up { "down" } else { "tko" };
                stats.add(host_and_port(server), format_args!("status:{status} num_failures:{}", server.strikes));
            }
        }
        "version" => stats.add("mcrouter-version", VERSION),
        "settings" => stats.add("num_threads", snapshot.workers),
        // The proxy stores nothing, so these have no lines.
        "items" | "slabs" | "sizes" | "conns" | "extstore" | "cachedump" | "cmd-error" | "external" => {}
        _ => return None,
    }
    Some(stats.0)
}

/// Everything that has a rate, and a running total under the name's `_count` twin.
fn totals(snapshot: &Snapshot) -> Vec<(String, u64)> {
    let counters = &snapshot.totals;
    let mut totals = Vec::new();
    for op in Op::ALL.into_iter().filter(|op| !op.is_meta()) {
        let of = |each: &[Counter]| -> u64 {
            Op::ALL.iter().filter(|other| other.text_equivalent() == op).map(|&other| each[other as usize].get()).sum()
        };
        let name = op.name().replace('-', "_");
        totals.push((format!("cmd_{name}"), of(&counters.requests)));
        totals.push((format!("cmd_{name}_out"), of(&counters.sent[0])));
        totals.push((format!("cmd_{name}_out_all"), of(&counters.sent[0]) + of(&counters.sent[1])));
    }
    let mut result = |name: &str, [direct, diverted]: [u64; 2]| {
        totals.push((format!("result_{name}"), direct));
        totals.push((format!("result_{name}_all"), direct + diverted));
    };
    for (name, cause) in RESULTS {
        result(name, [0, 1].map(|kind| counters.failures[kind][cause as usize].get()));
    }
    result("client_error", [0, 1].map(|kind| counters.refused[kind].get()));
    result("error", [0, 1].map(|kind| sum(&counters.failures[kind]) + counters.refused[kind].get()));

    let (replied, errors) = (counters.latency.count(), counters.get(Event::Error));
    let spooled = counters.get(Event::Journalled);
    let named = [
        ("cmd_flushall", counters.get(Event::Flush)),
        ("request_sent", sum(&counters.requests)),
        ("request_replied", replied),
        ("request_success", replied.saturating_sub(errors)),
        ("request_error", errors),
        ("final_result_error", errors),
        ("failover_all", counters.get(Event::Failover)),
        ("failover_all_failed", counters.get(Event::FailoverFailed)),
        ("failover_rate_limited", counters.get(Event::FailoverLimited)),
        ("asynclog_requests_rate", spooled + counters.get(Event::JournalRefusal)),
        ("asynclog_spool_success_rate", spooled),
    ];
    totals.extend(named.map(|(name, total)| (name.to_owned(), total)));
    totals
}

fn process(stats: &mut Stats, snapshot: &Snapshot) {
    let arguments: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    stats.add("version", VERSION);
    stats.add("commandargs", arguments.join(" "));
    stats.add("pid", std::process::id());
    stats.add("parent_pid", std::os::unix::process::parent_id());
    stats.add("time", unix_now());
    stats.add("start_time", snapshot.started);
    stats.add("uptime", unix_now().saturating_sub(snapshot.started));
    if let Ok(usage) = procfs::process::Process::myself().and_then(|process| process.stat()) {
        let seconds = |ticks: u64| format!("{:.6}", ticks as f64 / procfs::ticks_per_second() as f64);
        ["ps_user_time_sec", "rusage_user"].into_iter().for_each(|name| stats.add(name, seconds(usage.utime)));
        ["ps_system_time_sec", "rusage_system"].into_iter().for_each(|name| stats.add(name, seconds(usage.stime)));
        stats.add("ps_rss", usage.rss * procfs::page_size());
        stats.add("ps_vsize", usage.vsize);
    }
}

fn gauges(stats: &mut Stats, snapshot: &Snapshot) {
    let Snapshot { totals, servers, reloads, workers, .. } = snapshot;
    let used = || servers.iter().filter_map(|server| server.counters.as_deref());
    stats.add("num_proxies", workers);
    stats.add("num_servers", servers.len() * workers);
    for (index, state) in CONNECTION_STATES.iter().enumerate() {
        let count: u64 = servers.iter().map(|server| connection_states(server, *workers)[index]).sum();
        stats.add(format!("num_servers_{state}"), count);
    }
    let suspects = servers.iter().filter(|server| server.strikes > 0 || server.health != Health::Up);
    stats.add("num_suspect_servers", suspects.count());
    for name in ["num_client_connections", "num_clients", "curr_connections"] {
        stats.add(name, totals.clients.get());
    }
    stats.add("total_connections", totals.get(Event::Connection));
    stats.add("get_hits", totals.get(Event::Hit));
    stats.add("get_misses", totals.get(Event::Miss));
    stats.add("dev_null_requests", totals.get(Event::DevNull));
    stats.add("asynclog_requests", totals.get(Event::Journalled) + totals.get(Event::JournalRefusal));
    stats.add("proxy_reqs_processing", sum(&totals.requests).saturating_sub(totals.latency.count()));
    stats.add("destination_inflight_reqs", used().map(|counters| counters.outstanding.get()).sum::<u64>());
    let (time, replies) =
        used().fold((0, 0), |(time, replies), each| (time + each.latency.sum(), replies + each.latency.count()));
    stats.add("duration_us", format_args!("{:.3}", time as f64 / replies.max(1) as f64));
    stats.add("proxy_reqs_waiting", totals.window_waiting.get());
    stats.add("config_age", unix_now().saturating_sub(reloads.last_success));
    stats.add("config_last_attempt", reloads.last_attempt);
    stats.add("config_last_success", reloads.last_success);
    stats.add("config_failures", reloads.failures);
    // There are no fibers, and no copies of route files.
    for name in ["fibers_allocated", "fibers_pool_size", "configs_from_disk"] {
        stats.add(name, 0);
    }
}

const CONNECTION_STATES: [&str; 4] = ["new", "up", "down", "closed"];

/// How many of the workers' connections are in each of [`CONNECTION_STATES`].
fn connection_states(server: &ServerSnapshot, workers: usize) -> [u64; 4] {
    let workers = workers as u64;
    if server.health == Health::Down {
        return [0, 0, workers, 0];
    }
    let of = |counters: &super::ServerCounters| (counters.connections.get(), counters.connections_opened.get());
    let (open, ever) = server.counters.as_deref().map_or((0, 0), of);
    let used = ever.min(workers);
    [workers - used, open, 0, used.saturating_sub(open)]
}

fn host_and_port(server: &ServerSnapshot) -> String {
    server.name.strip_prefix("unix:").map_or_else(|| server.name.clone(), |path| format!("{path}:0"))
}

fn server_line(stats: &mut Stats, server: &ServerSnapshot, workers: usize) {
    let unused = super::ServerCounters::default();
    let counters = server.counters.as_deref().unwrap_or(&unused);
    let latency = counters.latency.sum() as f64 / counters.latency.count().max(1) as f64;
    let mut line = format!("avg_latency_us:{latency:.3} pending_reqs:0 inflight_reqs:{}", counters.outstanding.get());
    if server.health != Health::Up {
        line += if server.unreachable { " hard_tko; " } else { " soft_tko; " };
    }
    line += " avg_retrans_ratio:0 max_retrans_ratio:0 min_retrans_ratio:0";
    let pairs = |counts: Vec<(&str, u64)>| -> String {
        counts.iter().filter(|(_, count)| *count > 0).map(|(name, count)| format!(" {name}:{count}")).collect()
    };
    line += &pairs(CONNECTION_STATES.into_iter().zip(connection_states(server, workers)).collect());
    let outcomes = Outcome::ALL.map(|outcome| (outcome.name(), counters.outcomes[outcome as usize].get()));
    let failures = Cause::OF_SERVERS.into_iter().filter(|cause| ![Cause::Down, Cause::Lost].contains(cause));
    let results = pairs(
        outcomes
            .into_iter()
            .chain(failures.map(|cause| (cause.name(), counters.failures[cause as usize].get())))
            .collect(),
    );
    if !results.is_empty() {
        line = format!("{line};{results}");
    }
    stats.add(format!("{}:ascii:plain:notcompressed-{}", host_and_port(server), server.timeout.as_millis()), line);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_forgets_what_came_before_its_window() {
        let (start, snapshot) = (Instant::now(), Snapshot::default());
        let mut rates = Rates::new(start);
        let rate = |rates: &Rates, now| {
            stats("", StatsFormat::Mcrouter, &snapshot, rates, now)
                .unwrap()
                .into_iter()
                .find(|(name, _)| name == "cmd_get")
                .unwrap()
                .1
        };
        snapshot.totals.requests[Op::Mg as usize].add(60);
        assert_eq!(rate(&rates, start + Rates::PERIOD), "2.000");
        for period in 1..=9 {
            rates.sample(&snapshot, start + Rates::PERIOD * period);
        }
        assert_eq!(rate(&rates, start + Rates::PERIOD * 9), "0.000");
    }
}
