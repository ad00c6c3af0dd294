//! What is counted, and its Prometheus and `stats` forms.
//!
//! Each worker has counters of its own, which only it writes. A scrape adds them up into a
//! [`Snapshot`], and both forms are drawn from that.

mod counter;
mod counters;
mod hot_keys;
mod memcached_stats;
mod prometheus;
mod snapshot;
mod stats;
mod watch;

pub use counter::Histogram;
pub use counters::{Event, Outcome, ServerCounters, WorkerCounters};
pub use hot_keys::HotKeys;
pub use prometheus::registry;
pub use snapshot::{
    FleetSnapshot, Health, LocalCacheSnapshot, Reloads, ResizeSnapshot, ServerSnapshot, Snapshot, Warning, WarningKind,
};
pub use stats::{Rates, StatsFormat, stats};
pub use watch::{Filter, Seen, Watcher, Watchers};
