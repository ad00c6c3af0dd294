//! All the local caches of the process, so that a change reaches each whichever route it takes.

use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::RwLock;

use super::cache::{Borrow, LocalCache};
use crate::config::node;
use crate::metrics::LocalCacheSnapshot;
use crate::protocol::Key;

pub struct LocalCaches {
    borrow: Arc<Borrow>,
    /// By the serial number of the node. Each lasts as long as some worker's routes have it.
    caches: RwLock<Vec<(u64, Weak<LocalCache>)>>,
}

impl LocalCaches {
    pub fn new(borrow: Arc<Borrow>) -> LocalCaches {
        LocalCaches { borrow, caches: RwLock::default() }
    }

    /// The same one for every worker.
    pub(in crate::route) fn of(&self, node: &node::LocalCache) -> Arc<LocalCache> {
        let mut caches = self.caches.write();
        caches.retain(|(_, cache)| cache.strong_count() > 0);
        caches.iter().find(|(serial, _)| *serial == node.serial).and_then(|(_, cache)| cache.upgrade()).unwrap_or_else(
            || {
                let cache = Arc::new(LocalCache::new(node.ttl, node.max_bytes, self.borrow.clone()));
                caches.push((node.serial, Arc::downgrade(&cache)));
                cache
            },
        )
    }

    fn each(&self, mut visit: impl FnMut(&LocalCache)) {
        self.caches.read().iter().filter_map(|(_, cache)| cache.upgrade()).for_each(|cache| visit(&cache));
    }

    pub(in crate::route) fn forget(&self, digest: u64, now: Instant) {
        self.each(|cache| cache.forget(digest, now));
    }

    pub(in crate::route) fn prefetch(&self, digests: &[u64]) {
        self.each(|cache| cache.prefetch(digests));
    }

    pub fn clear(&self) {
        self.each(LocalCache::clear);
    }

    pub fn tidy(&self) {
        self.each(|cache| cache.tidy(Instant::now()));
    }

    pub fn serve(&self, key: &Key) -> bool {
        let mut is_served = false;
        self.each(|cache| is_served |= cache.serves(key, Instant::now()));
        is_served
    }

    pub fn snapshot(&self) -> LocalCacheSnapshot {
        let mut all = LocalCacheSnapshot::default();
        self.each(|cache| {
            let [items, bytes, max_bytes] = cache.size();
            all = LocalCacheSnapshot {
                items: all.items + items,
                bytes: all.bytes + bytes,
                max_bytes: all.max_bytes + max_bytes,
            };
        });
        all
    }
}
