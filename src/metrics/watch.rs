//! Commands as they finish, for whoever is watching. With nobody, the cost is one load for each read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use tokio::sync::mpsc;

use super::Outcome;
use crate::protocol::{Key, Op, Reply, Request};

const MAX_WATCHERS: usize = 8;
/// Lines that a watcher may be behind. Further ones are dropped, and counted.
const BACKLOG: usize = 512;

#[derive(Debug, Default)]
pub struct Watchers {
    any: AtomicBool,
    list: RwLock<Vec<Arc<Tap>>>,
}

/// A field that is empty lets everything through.
#[derive(Debug, Default)]
pub struct Filter {
    pub commands: Vec<Op>,
    pub key_part: Vec<u8>,
    pub server_part: String,
    pub results: Vec<String>,
    pub slower_than: Duration,
}

/// A finished command. It never holds a value.
pub struct Seen {
    pub at: SystemTime,
    pub op: Op,
    pub key: Key,
    pub server: String,
    pub result: &'static str,
    pub bytes: usize,
    pub latency: Duration,
}

#[derive(Debug)]
struct Tap {
    filter: Filter,
    lines: mpsc::Sender<Seen>,
    dropped: AtomicU64,
}

/// Watches for as long as it lives.
pub struct Watcher {
    pub lines: mpsc::Receiver<Seen>,
    tap: Arc<Tap>,
    watchers: Arc<Watchers>,
}

impl Watchers {
    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Ordering::Relaxed)
    }

    /// `None` if there are too many already.
    pub fn watch(self: &Arc<Self>, filter: Filter) -> Option<Watcher> {
        let mut list = Some(self.list.write()).filter(|list| list.len() < MAX_WATCHERS)?;
        let (sender, lines) = mpsc::channel(BACKLOG);
        let tap = list.push_mut(Arc::new(Tap { filter, lines: sender, dropped: AtomicU64::new(0) })).clone();
        self.any.store(true, Ordering::Relaxed);
        Some(Watcher { lines, tap, watchers: self.clone() })
    }

    /// Never waits.
    #[cold]
    pub fn tell(&self, server: &str, request: &Request, reply: &Reply, latency: Duration) {
        let Some(list) = self.list.try_read() else { return };
        let result = Outcome::of(request.op, reply).map_or_else(|cause| cause.name(), Outcome::name);
        for Tap { filter, lines, dropped } in list.iter().map(|tap| &**tap) {
            let wanted = latency >= filter.slower_than
                && (filter.commands.is_empty()
                    || filter.commands.iter().any(|op| [request.op, request.routed_as].contains(op)))
                && (filter.results.is_empty() || filter.results.iter().any(|wanted| wanted == result))
                && server.contains(&filter.server_part)
                && memchr::memmem::find(&request.key, &filter.key_part).is_some();
            match wanted.then(|| lines.try_reserve()) {
                None => {}
                Some(Err(_)) => _ = dropped.fetch_add(1, Ordering::Relaxed),
                Some(Ok(place)) => {
                    let (key, bytes) =
                        (request.key.clone(), request.value.len() + reply.item().map_or(0, |item| item.len()));
                    place.send(Seen {
                        at: SystemTime::now(),
                        op: request.op,
                        key,
                        server: server.into(),
                        result,
                        bytes,
                        latency,
                    });
                }
            }
        }
    }
}

impl Watcher {
    /// How many lines were dropped since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.tap.dropped.swap(0, Ordering::Relaxed)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut list = self.watchers.list.write();
        list.retain(|tap| !Arc::ptr_eq(tap, &self.tap));
        self.watchers.any.store(!list.is_empty(), Ordering::Relaxed);
    }
}
