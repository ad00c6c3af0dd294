//! What the tailer counts, in Prometheus's terms.

use prometheus::core::Collector;
use prometheus::{GaugeVec, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry};

pub struct Metrics {
    pub registry: Registry,
    pub keys: IntCounterVec,
    pub skipped: IntCounterVec,
    pub lag: GaugeVec,
    pub source_up: IntGaugeVec,
    pub source_errors: IntCounterVec,
    pub target_errors: IntCounterVec,
    pub checkpoint_errors: IntCounter,
    pub slot_held: IntGaugeVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("memrouter_tail");
        let counter = |name, help, label| register(&registry, IntCounterVec::new(opts(name, help), &[label])?);
        let lag = opts("lag_seconds", "Age of the oldest commit read and not yet confirmed by the target.");
        let source_up = opts("source_up", "Whether the target's log reader is connected to the database.");
        let checkpoint_errors = opts("checkpoint_errors_total", "Failed writes of the checkpoint.");
        let slot_held = opts("slot_held_bytes", "Bytes of log that PostgreSQL keeps for the target's slot.");
        Ok(Self {
            keys: counter("keys_total", "Deletes that the target confirmed.", "target")?,
            skipped: counter("skipped_total", "Changes that could not be turned into deletes.", "reason")?,
            source_errors: counter(
                "source_errors_total",
                "Times that the target's log reader had to start again.",
                "target",
            )?,
            target_errors: counter(
                "target_errors_total",
                "Attempts after which some deletes were still unconfirmed.",
                "target",
            )?,
            lag: register(&registry, GaugeVec::new(lag, &["target"])?)?,
            source_up: register(&registry, IntGaugeVec::new(source_up, &["target"])?)?,
            checkpoint_errors: register(&registry, IntCounter::with_opts(checkpoint_errors)?)?,
            slot_held: register(&registry, IntGaugeVec::new(slot_held, &["target"])?)?,
            registry,
        })
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, metric: C) -> prometheus::Result<C> {
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
