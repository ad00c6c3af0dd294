//! The last few minutes of traffic, so that the status page's charts are full when it opens.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use crate::metrics::{Event, WorkerCounters};
use crate::protocol::unix_now;

const PERIOD: Duration = Duration::from_secs(1);
const KEPT: usize = 180;

#[derive(Default)]
pub struct History(Mutex<VecDeque<Sample>>);

/// Rates are for each second. A share or a latency is `None` when nothing was there to measure.
#[derive(Clone, Serialize)]
pub struct Sample {
    time: u64,
    requests: f64,
    errors: f64,
    hit_rate: Option<f64>,
    gutter_requests: f64,
    gutter_hit_rate: Option<f64>,
    local_hit_rate: Option<f64>,
    /// Reads in a resize that only the old owner could answer.
    old_owner_hits: f64,
    /// Requests that no child could answer, gutters included.
    failovers_failed: f64,
    p50_us: Option<f64>,
    p99_us: Option<f64>,
}

impl History {
    pub fn samples(&self) -> Vec<Sample> {
        self.0.lock().iter().cloned().collect()
    }

    pub async fn record(&self, workers: &[Arc<WorkerCounters>]) {
        let mut last = (Instant::now(), WorkerCounters::sum(workers));
        loop {
            tokio::time::sleep(PERIOD).await;
            let now = (Instant::now(), WorkerCounters::sum(workers));
            let mut samples = self.0.lock();
            if samples.len() == KEPT {
                samples.pop_front();
            }
            samples.push_back(between(&last.1, &now.1, (now.0 - last.0).as_secs_f64()));
            last = now;
        }
    }
}

fn between(before: &WorkerCounters, after: &WorkerCounters, seconds: f64) -> Sample {
    let grown = |event| after.get(event).saturating_sub(before.get(event)) as f64;
    let share = |hit, miss| Some(grown(hit) / (grown(hit) + grown(miss))).filter(|share| share.is_finite());
    Sample {
        time: unix_now(),
        requests: after.latency.count().saturating_sub(before.latency.count()) as f64 / seconds,
        errors: grown(Event::Error) / seconds,
        hit_rate: share(Event::Hit, Event::Miss),
        gutter_requests: grown(Event::GutterRequest) / seconds,
        local_hit_rate: share(Event::LocalHit, Event::LocalMiss),
        old_owner_hits: grown(Event::OldOwnerHit) / seconds,
        gutter_hit_rate: share(Event::GutterHit, Event::GutterMiss),
        failovers_failed: grown(Event::FailoverFailed) / seconds,
        p50_us: after.latency.quantile_since(&before.latency, 0.5),
        p99_us: after.latency.quantile_since(&before.latency, 0.99),
    }
}
