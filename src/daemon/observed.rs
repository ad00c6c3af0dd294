//! The running proxy, as the admin address sees it.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::timeout;

use super::proxy::Proxy;
use super::worker::Workers;
use crate::admin::Observed;
use crate::config::Plan;
use crate::metrics::{Snapshot, Watchers, WorkerCounters};
use crate::protocol::Key;

/// How long a worker may take to answer `/healthz`.
const ALIVE_WITHIN: Duration = Duration::from_secs(2);

pub struct Running {
    pub proxy: Arc<Proxy>,
    pub workers: Workers,
}

impl Observed for Running {
    fn snapshot(&self) -> Snapshot {
        self.proxy.snapshot()
    }

    fn workers(&self) -> &[Arc<WorkerCounters>] {
        &self.proxy.counters
    }

    fn plan(&self) -> Arc<Plan> {
        self.proxy.plan()
    }

    fn watchers(&self) -> &Arc<Watchers> {
        &self.proxy.options.backend.watchers
    }

    fn serves_locally(&self, key: &Key) -> bool {
        self.proxy.local_caches.serve(key)
    }

    fn is_ready(&self) -> bool {
        self.proxy.is_ready()
    }

    fn is_alive(&self) -> BoxFuture<'_, bool> {
        timeout(ALIVE_WITHIN, self.workers.ping()).map(|answered| answered.is_ok()).boxed()
    }

    fn explain(&self, key: Key) -> BoxFuture<'_, Option<String>> {
        timeout(ALIVE_WITHIN, self.workers.explain(key)).map(|explained| explained.ok()?).boxed()
    }
}
