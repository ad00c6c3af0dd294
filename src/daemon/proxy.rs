//! What every thread of the proxy can see.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Options;
use crate::backend::Servers;
use crate::config::Plan;
use crate::fleet::Resizes;
use crate::metrics::{self, Rates, Reloads, Snapshot, WorkerCounters};
use crate::protocol::unix_now;
use crate::route::{self, LocalCaches, Warnings};

/// The servers of a pool are met at about the same time, and are judged together.
const WARNINGS_GAP: Duration = Duration::from_millis(100);

pub struct Proxy {
    pub options: Arc<Options>,
    pub servers: Arc<Servers>,
    pub resizes: Resizes,
    pub local_caches: Arc<LocalCaches>,
    /// One for each worker.
    pub counters: Vec<Arc<WorkerCounters>>,
    ready: AtomicBool,
    plan: Mutex<Arc<Plan>>,
    reloads: Mutex<Reloads>,
    rates: Mutex<Rates>,
    warnings: Mutex<Warnings>,
    started: u64,
}

impl Proxy {
    pub fn new(options: Arc<Options>, servers: Arc<Servers>, resizes: Resizes, plan: Arc<Plan>) -> Proxy {
        let (started, budget) = (unix_now(), options.frontend.budget.clone());
        Proxy {
            local_caches: Arc::new(LocalCaches::new(Arc::new(move |bytes| Some(Box::new(budget.lend(bytes)?))))),
            counters: (0..options.backend.workers).map(|_| Arc::default()).collect(),
            options,
            servers,
            resizes,
            ready: AtomicBool::new(false),
            plan: Mutex::new(plan),
            reloads: Mutex::new(Reloads { last_attempt: started, last_success: started, ..Reloads::default() }),
            rates: Mutex::new(Rates::new(Instant::now())),
            warnings: Mutex::default(),
            started,
        }
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plan.lock().clone()
    }

    pub fn set_plan(&self, plan: Arc<Plan>) {
        *self.plan.lock() = plan;
        self.options.backend.news.notify_one();
    }

    pub fn set_ready(&self, ready: bool) {
        self.ready.store(ready, Ordering::Relaxed);
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }

    pub fn reloads(&self) -> Reloads {
        self.reloads.lock().clone()
    }

    pub fn note_reload(&self, error: Option<String>) {
        let mut reloads = self.reloads.lock();
        reloads.last_attempt = unix_now();
        reloads.error = error;
        if reloads.error.is_some() {
            reloads.failures += 1;
        } else {
            (reloads.successes, reloads.last_success) = (reloads.successes + 1, reloads.last_attempt);
        }
    }

    pub fn stats(&self, group: &str) -> Option<Vec<(String, String)>> {
        metrics::stats(group, self.options.stats_format, &self.snapshot(), &self.rates.lock(), Instant::now())
    }

    /// Keeps the warnings about servers current, and logs each when it first applies.
    pub async fn follow_warnings(self: Arc<Self>) {
        loop {
            self.options.backend.news.notified().await;
            let found = route::warnings(&self.plan(), &self.servers);
            let known = self.warnings.lock().clone();
            for (server, warnings) in &found {
                let is_new = |warning: &&_| known.get(server).is_none_or(|known| !known.contains(warning));
                warnings
                    .iter()
                    .filter(is_new)
                    .for_each(|warning| tracing::warn!(server, "the server {}", warning.text));
            }
            *self.warnings.lock() = found;
            tokio::time::sleep(WARNINGS_GAP).await;
        }
    }

    pub async fn sample_rates(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Rates::PERIOD).await;
            let snapshot = self.snapshot();
            self.rates.lock().sample(&snapshot, Instant::now());
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let (mut servers, warnings) = (self.servers.snapshot(), self.warnings.lock());
        for server in &mut servers {
            server.warnings.extend(warnings.get(&server.name).into_iter().flatten().cloned());
        }
        let budget = &self.options.frontend.budget;
        Snapshot {
            totals: WorkerCounters::sum(&self.counters),
            workers: self.counters.len(),
            servers,
            memory_bytes: budget.used() as u64,
            memory_max_bytes: budget.limit() as u64,
            memory_waiting_clients: budget.waiting() as u64,
            journal_bytes: self.servers.journal.bytes(),
            journal_max_bytes: self.options.journal.max_bytes,
            journal_durable: self.servers.journal.durable,
            shared_journal: self.servers.sharing().members(),
            resizes: self.resizes.snapshot(),
            local_cache: self.local_caches.snapshot(),
            reloads: self.reloads(),
            started: self.started,
        }
    }
}
