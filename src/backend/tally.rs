//! Counting what becomes of one worker's requests to one server.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::Instant;

use super::server::Server;
use crate::metrics::{Outcome, ServerCounters, WorkerCounters};
use crate::protocol::{Reply, Request};

pub struct Tally {
    pub totals: Arc<WorkerCounters>,
    worker: usize,
    /// Made on first use, so that an unused server has no series.
    counters: OnceCell<Arc<ServerCounters>>,
}

impl Tally {
    pub fn new(worker: usize, totals: Arc<WorkerCounters>) -> Tally {
        Tally { totals, worker, counters: OnceCell::new() }
    }

    #[inline]
    pub fn counters(&self, server: &Server) -> &ServerCounters {
        self.counters.get_or_init(|| server.counters(self.worker))
    }

    #[inline]
    pub fn count(&self, server: &Server, request: &Request, reply: &Reply, times: usize, sent_at: Option<Instant>) {
        let (watchers, counters) = (&server.settings.watchers, self.counters(server));
        if watchers.any() {
            let latency = sent_at.map(|at| at.elapsed()).unwrap_or_default();
            (0..times).for_each(|_| watchers.tell(&server.name, request, reply, latency));
        }
        let (diverted, times) = (usize::from(request.diverted), times as u64);
        match Outcome::of(request.op, reply) {
            Ok(outcome) => {
                counters.outcomes[outcome as usize].add(times);
                if outcome == Outcome::Refused {
                    self.totals.refused[diverted].add(times);
                }
            }
            Err(cause) => {
                counters.failures[cause as usize].add(times);
                self.totals.failures[diverted][cause as usize].add(times);
            }
        }
    }
}
