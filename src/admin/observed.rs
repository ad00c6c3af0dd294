//! What the admin address needs of the proxy, without knowing how it runs.

use std::sync::Arc;

use futures::future::BoxFuture;

use crate::config::Plan;
use crate::metrics::{Snapshot, Watchers, WorkerCounters};
use crate::protocol::Key;

/// What the admin address can ask of the proxy.
pub trait Observed: Send + Sync + 'static {
    fn snapshot(&self) -> Snapshot;

    fn workers(&self) -> &[Arc<WorkerCounters>];

    fn plan(&self) -> Arc<Plan>;

    fn watchers(&self) -> &Arc<Watchers>;

    /// Whether a local cache has the key.
    fn serves_locally(&self, key: &Key) -> bool;

    /// Whether it is taking new clients.
    fn is_ready(&self) -> bool;

    /// Whether every worker answers.
    fn is_alive(&self) -> BoxFuture<'_, bool>;

    /// `None` if no worker answers.
    fn explain(&self, key: Key) -> BoxFuture<'_, Option<String>>;
}
