//! What every thread of the proxy can see.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::Options;
use crate::admin::Observed;
use crate::backend::Fleet;
use crate::config::Plan;
use crate::metrics::{self, Rates, Reloads, Snapshot, WorkerCounters};
use crate::protocol::unix_now;

pub struct Proxy {
    pub options: Options,
    pub fleet: Arc<Fleet>,
    /// One for each worker.
    pub counters: Vec<Arc<WorkerCounters>>,
    plan: Mutex<Arc<Plan>>,
    reloads: Mutex<Reloads>,
    rates: Mutex<Rates>,
    started: u64,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Proxy {
    pub fn new(options: Options, fleet: Fleet, plan: Arc<Plan>) -> Proxy {
        let started = unix_now();
        Proxy {
            counters: (0..options.backend.workers).map(|_| Arc::default()).collect(),
            options,
            fleet: Arc::new(fleet),
            plan: Mutex::new(plan),
            reloads: Mutex::new(Reloads { last_attempt: started, last_success: started, ..Reloads::default() }),
            rates: Mutex::new(Rates::new(Instant::now())),
            started,
        }
    }

    pub fn plan(&self) -> Arc<Plan> {
        lock(&self.plan).clone()
    }

    pub fn reloads(&self) -> Reloads {
        lock(&self.reloads).clone()
    }

    pub fn note_reload(&self, outcome: Result<Arc<Plan>, String>) {
        let mut reloads = lock(&self.reloads);
        reloads.last_attempt = unix_now();
        reloads.error = outcome.map(|plan| *lock(&self.plan) = plan).err();
        if reloads.error.is_some() {
            reloads.failures += 1;
        } else {
            (reloads.successes, reloads.last_success) = (reloads.successes + 1, reloads.last_attempt);
        }
    }

    pub fn stats(&self, group: &str) -> Option<Vec<(String, String)>> {
        metrics::stats(group, &self.snapshot(), &lock(&self.rates), Instant::now())
    }

    pub async fn sample_rates(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Rates::PERIOD).await;
            let snapshot = self.snapshot();
            lock(&self.rates).sample(&snapshot, Instant::now());
        }
    }
}

impl Observed for Proxy {
    fn snapshot(&self) -> Snapshot {
        let totals = WorkerCounters::default();
        self.counters.iter().for_each(|worker| totals.absorb(worker));
        Snapshot {
            totals,
            workers: self.counters.len(),
            servers: self.fleet.snapshot(),
            journal_bytes: self.fleet.journal.bytes(),
            journal_durable: self.fleet.journal.durable,
            reloads: self.reloads(),
            started: self.started,
        }
    }
}
