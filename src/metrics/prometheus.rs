//! A [`Snapshot`] as Prometheus's metric families.

use prometheus::Registry;
use prometheus::core::{Collector, Desc};
use prometheus::process_collector::ProcessCollector;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use super::counter::Counter;
use super::{
    Event, FleetSnapshot, Health, Histogram, Outcome, ResizeSnapshot, ServerCounters, ServerSnapshot, Snapshot,
};
use crate::protocol::{Cause, Op};

/// Histograms of time count microseconds.
const PER_SECOND: f64 = 1e6;

/// A registry that takes a snapshot at each scrape, and has the process's own metrics too.
pub fn registry(snapshot: impl Fn() -> Snapshot + Send + Sync + 'static) -> prometheus::Result<Registry> {
    let registry = Registry::new();
    registry.register(Box::new(Scrape(snapshot)))?;
    registry.register(Box::new(ProcessCollector::for_self()))?;
    Ok(registry)
}

struct Scrape<F>(F);

impl<F: Fn() -> Snapshot + Send + Sync> Collector for Scrape<F> {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let (snapshot, mut families) = ((self.0)(), Families::default());
        families.of_proxy(&snapshot);
        families.of_servers(&snapshot.servers);
        if !snapshot.shared_journal.is_empty() {
            families.of_the_fleet(&snapshot);
        }
        families.of_resizes(&snapshot.resizes);
        families.0
    }
}

type Labels<'a> = Vec<(&'static str, &'a str)>;

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn of_proxy(&mut self, snapshot: &Snapshot) {
        let Snapshot { totals, reloads, .. } = snapshot;
        let version = vec![("version", env!("CARGO_PKG_VERSION"))];
        self.numbers("memrouter_build_info", "The running release.", [(version, 1)]);
        self.numbers(
            "memrouter_requests_total",
            "Requests from clients. A get counts once for each key.",
            Op::ALL.map(|op| (vec![("command", op.name())], totals.requests[op as usize].get())),
        );
        for (event, name, help) in Event::ALL {
            self.number(name, help, totals.get(event));
        }
        self.histograms(
            "memrouter_request_duration_seconds",
            "Time from reading a request to having its reply ready to write.",
            PER_SECOND,
            [(vec![], &totals.latency)],
        );
        self.number(
            "memrouter_window_size",
            "Requests that all workers together may have outstanding; 0 if there is no window.",
            totals.window.get(),
        );
        self.number(
            "memrouter_window_waiting_requests",
            "Requests that wait for the window.",
            totals.window_waiting.get(),
        );
        self.histograms(
            "memrouter_window_wait_seconds",
            "How long the requests that had to wait for the window did.",
            PER_SECOND,
            [(vec![], &totals.window_waits)],
        );
        self.number("memrouter_memory_bytes", "The part of the memory budget that is in use.", snapshot.memory_bytes);
        self.number("memrouter_memory_max_bytes", "--max-memory-mb, in bytes.", snapshot.memory_max_bytes);
        self.number(
            "memrouter_memory_waiting_clients",
            "Clients that are paused for want of memory.",
            snapshot.memory_waiting_clients,
        );
        let local = &snapshot.local_cache;
        self.number("memrouter_local_cache_items", "Values that the local caches hold.", local.items);
        self.number("memrouter_local_cache_bytes", "The memory that they take.", local.bytes);
        self.number("memrouter_local_cache_max_bytes", "The sum of their max_mb, in bytes.", local.max_bytes);
        self.number("memrouter_journal_max_bytes", "--journal-max-mb, in bytes.", snapshot.journal_max_bytes);
        self.number("memrouter_client_connections", "Open client connections.", totals.clients.get());
        self.number("memrouter_journal_bytes", "The size of what is owed.", snapshot.journal_bytes);
        self.number(
            "memrouter_journal_durable",
            "1 if the journal is on disk, 0 if a restart would lose it.",
            snapshot.journal_durable.into(),
        );
        self.numbers(
            "memrouter_config_reloads_total",
            "Attempts to load a changed route file.",
            [(vec![("result", "success")], reloads.successes), (vec![("result", "failure")], reloads.failures)],
        );
        self.number(
            "memrouter_config_last_reload_successful",
            "0 while the route file on disk is one that was refused.",
            reloads.error.is_none().into(),
        );
        self.number(
            "memrouter_config_last_reload_success_timestamp_seconds",
            "When the running route file was loaded.",
            reloads.last_success,
        );
    }

    fn of_the_fleet(&mut self, snapshot: &Snapshot) {
        let members = snapshot.shared_journal.iter();
        self.numbers(
            "memrouter_shared_journal_reachable",
            "1 if this memcached of the shared journal answers.",
            members.map(|(server, is_reachable)| (vec![("server", server.as_str())], (*is_reachable).into())),
        );
        let each = |value: fn(&FleetSnapshot) -> u64| {
            snapshot.servers.iter().map(move |server| (label(server, None), value(&server.fleet)))
        };
        self.numbers(
            "memrouter_server_fleet_deletes_owed",
            "Deletes that all sidecars together owe to the server.",
            each(|fleet| fleet.owed),
        );
        self.numbers(
            "memrouter_server_fleet_debt_age_seconds",
            "For how long none of the fleet's debts to the server has been delivered.",
            each(|fleet| fleet.age.as_secs()),
        );
        self.numbers(
            "memrouter_server_fleet_flushes_total",
            "Flushes of the server because the shared journal lacked some of its debts.",
            each(|fleet| fleet.flushes),
        );
    }

    fn of_resizes(&mut self, pools: &[ResizeSnapshot]) {
        let each = |value: fn(&ResizeSnapshot) -> u64| {
            pools.iter().map(move |pool| (vec![("pool", pool.pool.as_str())], value(pool)))
        };
        self.numbers(
            "memrouter_resize_step",
            "The step that the pool's resize is in, or 0 if its placement is not changing.",
            each(|pool| pool.step.into()),
        );
        self.numbers(
            "memrouter_resize_held_up",
            "1 while the step has not ended on time, because a server has yet to be swept or read through.",
            each(|pool| pool.held_up_by.is_some().into()),
        );
    }

    fn of_servers(&mut self, servers: &[ServerSnapshot]) {
        let each =
            |value: fn(&ServerSnapshot) -> u64| servers.iter().map(move |server| (label(server, None), value(server)));
        let states = servers.iter().flat_map(|server| {
            Health::ALL.map(|state| (label(server, Some(("state", state.name()))), (server.health == state).into()))
        });
        self.numbers("memrouter_server_state", "1 for the state that the server is in.", states);
        self.numbers(
            "memrouter_server_deletes_owed",
            "Deletes that the server has missed.",
            each(|server| server.owed),
        );
        self.numbers(
            "memrouter_server_journal_overflowed",
            "1 if the server's debts are not all known, so that only a flush can settle them.",
            each(|server| server.overflowed.into()),
        );
        self.numbers(
            "memrouter_server_deletes_replayed_total",
            "Missed deletes that have been delivered.",
            each(|server| server.replayed),
        );
        let versions =
            servers.iter().filter_map(|server| Some((label(server, Some(("version", server.version.as_deref()?))), 1)));
        self.numbers("memrouter_server_info", "The version that the server last gave.", versions);
        let warnings = servers.iter().flat_map(|server| {
            server.warnings.iter().map(move |warning| (label(server, Some(("kind", warning.kind.name()))), 1))
        });
        self.numbers(
            "memrouter_server_warning",
            "1 for each setting or state of the server that needs mending.",
            warnings,
        );

        let used = || servers.iter().filter_map(|server| Some((server, server.counters.as_deref()?)));
        let each = |pick: fn(&ServerCounters) -> &Counter| {
            used().map(move |(server, counters)| (label(server, None), pick(counters).get()))
        };
        let replies = used().flat_map(|(server, counters)| {
            Outcome::ALL
                .map(|kind| (label(server, Some(("result", kind.name()))), counters.outcomes[kind as usize].get()))
        });
        self.numbers("memrouter_server_replies_total", "Requests that the server answered.", replies);
        let errors = used().flat_map(|(server, counters)| {
            Cause::OF_SERVERS
                .map(|cause| (label(server, Some(("kind", cause.name()))), counters.failures[cause as usize].get()))
        });
        self.numbers("memrouter_server_errors_total", "Requests that the server failed, or was out for.", errors);
        self.numbers(
            "memrouter_server_coalesced_reads_total",
            "Reads that shared the answer to an equal one.",
            each(|counters| &counters.coalesced),
        );
        self.numbers(
            "memrouter_server_outstanding_requests",
            "Requests queued or sent, and not yet answered.",
            each(|counters| &counters.outstanding),
        );
        self.numbers("memrouter_server_connections", "Open connections.", each(|counters| &counters.connections));
        self.numbers(
            "memrouter_server_connections_opened_total",
            "Connections opened for requests.",
            each(|counters| &counters.connections_opened),
        );
        self.histograms(
            "memrouter_server_request_duration_seconds",
            "Time from sending a request to its reply or its failure.",
            PER_SECOND,
            used().map(|(server, counters)| (label(server, None), &counters.latency)),
        );
        self.histograms(
            "memrouter_server_batch_size",
            "Requests in each write to the server.",
            1.0,
            used().map(|(server, counters)| (label(server, None), &counters.batches)),
        );
    }

    fn number(&mut self, name: &str, help: &str, value: u64) {
        self.numbers(name, help, [(vec![], value)]);
    }

    /// Counters if the name ends in `_total`, and gauges otherwise.
    fn numbers<'a>(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels<'a>, u64)>) {
        let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
        let metrics = series.into_iter().map(|(labels, value)| {
            let mut metric = labelled(labels);
            if kind == MetricType::COUNTER {
                let mut counter = proto::Counter::default();
                counter.set_value(value as f64);
                metric.set_counter(counter);
            } else {
                let mut gauge = proto::Gauge::default();
                gauge.set_value(value as f64);
                metric.set_gauge(gauge);
            }
            metric
        });
        self.push(name, help, kind, metrics.collect());
    }

    fn histograms<'a>(
        &mut self,
        name: &str,
        help: &str,
        scale: f64,
        series: impl IntoIterator<Item = (Labels<'a>, &'a Histogram)>,
    ) {
        let metrics = series.into_iter().map(|(labels, counted)| {
            let buckets = counted.cumulative().map(|(bound, count)| {
                let mut bucket = proto::Bucket::default();
                bucket.set_upper_bound(bound as f64 / scale);
                bucket.set_cumulative_count(count);
                bucket
            });
            let mut histogram = proto::Histogram::default();
            histogram.set_bucket(buckets.collect());
            histogram.set_sample_count(counted.count());
            histogram.set_sample_sum(counted.sum() as f64 / scale);
            let mut metric = labelled(labels);
            metric.set_histogram(histogram);
            metric
        });
        self.push(name, help, MetricType::HISTOGRAM, metrics.collect());
    }

    fn push(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        let mut family = MetricFamily::default();
        family.set_name(name.into());
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(metrics);
        self.0.push(family);
    }
}

fn label<'a>(server: &'a ServerSnapshot, more: Option<(&'static str, &'a str)>) -> Labels<'a> {
    [("server", server.name.as_str())].into_iter().chain(more).collect()
}

fn labelled(labels: Labels<'_>) -> Metric {
    let pairs = labels.into_iter().map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    });
    Metric::from_label(pairs.collect())
}
