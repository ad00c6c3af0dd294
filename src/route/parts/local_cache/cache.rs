//! The values of one `LocalCacheRoute`, and the fetches that are under way for it. All workers share them.

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;
use quick_cache::{Weighter, unsync};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::repeats::Repeats;
use crate::protocol::{Failure, Item, Key, Request};

/// What an entry takes beside its key and value, with its part of the tables.
const OVERHEAD: usize = 256;
/// The cache takes this much of the memory budget at a time.
const STEP: usize = 256 << 10;
/// The bytes of each value. The processor finds the rest by itself.
const PREFETCHED: usize = 256;
/// A value that has been read this often is in steady use.
const STEADY: u8 = 3;

/// Gives so many bytes of the memory budget, for as long as the result is kept.
pub type Borrow = dyn Fn(usize) -> Option<Box<dyn Send>> + Send + Sync;

pub struct LocalCache {
    ttl: Duration,
    max_bytes: usize,
    borrow: Arc<Borrow>,
    state: Mutex<State>,
}

/// By the key's digest.
struct State {
    entries: unsync::Cache<u64, Entry, Bytes>,
    fetches: HashMap<u64, Fetching>,
    repeats: Repeats,
    borrowed: Vec<Box<dyn Send>>,
}

struct Entry {
    item: Item,
    prefix: Option<Box<[u8]>>,
    /// When its server was asked, and from when to ask again.
    asked: Instant,
    refresh_at: Cell<Instant>,
    reads: Cell<u8>,
}

#[derive(Clone)]
struct Bytes;

impl Weighter<u64, Entry> for Bytes {
    fn weight(&self, _: &u64, entry: &Entry) -> u64 {
        (entry.item.wire().len() + OVERHEAD) as u64
    }
}

struct Fetching {
    key: (Option<Box<[u8]>>, Key),
    asked: Instant,
    waiters: Waiters,
}

type Waiters = Arc<Mutex<Vec<oneshot::Sender<Fetched>>>>;

/// `Ok(None)` is anything but a hit or a failure, which each reader has to ask about for itself.
pub type Fetched = Result<Option<Item>, Failure>;

/// The duty to read a key, and then to call [`LocalCache::finish`].
pub struct Fetch {
    digest: u64,
    waiters: Waiters,
}

pub enum Lookup {
    /// With a fetch, if the value is due to be refreshed.
    Hit(Item, Option<Fetch>),
    Fetch(Fetch),
    /// Another read is fetching it.
    Wait(oneshot::Receiver<Fetched>),
    /// It is not read often.
    Pass,
}

/// What the cache makes of a read that has no [`Request`] yet.
#[derive(PartialEq)]
pub enum Glance {
    Served,
    Pass,
    /// It has to come to [`LocalCache::look`].
    Wanted,
}

impl Entry {
    fn is_due(&self, now: Instant) -> bool {
        self.reads.update(|reads| reads.saturating_add(1));
        now >= self.refresh_at.get() && self.reads.get() >= STEADY
    }
}

impl LocalCache {
    pub fn new(ttl: Duration, max_bytes: usize, borrow: Arc<Borrow>) -> LocalCache {
        let (entries, repeats) = (unsync::Cache::with_weighter(0, Bytes), Repeats::within(ttl, Instant::now()));
        let state = State { entries, fetches: HashMap::new(), repeats, borrowed: Vec::new() };
        LocalCache { ttl, max_bytes, borrow, state: Mutex::new(state) }
    }

    /// The usual case. `serve` is offered the block of a hit that needs nothing more, and may turn it down.
    #[inline]
    pub fn glance(&self, digest: u64, key: &[u8], now: Instant, serve: impl FnOnce(&[u8]) -> bool) -> Glance {
        let State { entries, repeats, .. } = &mut *self.state.lock();
        match entries.get(&digest) {
            Some(entry) if now < entry.asked + self.ttl => {
                let block = entry.item.block_for(key).filter(|_| entry.prefix.is_none() && !entry.is_due(now));
                if block.is_some_and(serve) { Glance::Served } else { Glance::Wanted }
            }
            entry if self.is_frequent(entry, repeats.note(digest, now), now) => Glance::Wanted,
            _ => Glance::Pass,
        }
    }

    /// Brings the values of these keys into the processor's cache. A hit is three loads from memory that depend on
    /// each other, and most of its cost is the wait for them. Here the loads for different keys overlap.
    pub fn prefetch(&self, digests: &[u64]) {
        let state = self.state.lock();
        let entries = digests.iter().filter_map(|digest| state.entries.peek(digest));
        let blocks: SmallVec<[_; 64]> =
            entries.map(|entry| (entry.item.wire(), entry.asked, entry.reads.get())).collect();
        for line in (0..PREFETCHED).step_by(64) {
            black_box(blocks.iter().fold(0, |all, (block, ..)| all ^ block.get(line).unwrap_or(&0)));
        }
        black_box(&blocks);
    }

    /// The reads that a value has served are not among the repeats.
    fn is_frequent(&self, expired: Option<&Entry>, is_repeat: bool, now: Instant) -> bool {
        is_repeat || expired.is_some_and(|entry| entry.reads.get() > 0 && now < entry.asked + 2 * self.ttl)
    }

    pub fn look(&self, read: &Request, now: Instant) -> Lookup {
        let (state, digest, prefix) = (&mut *self.state.lock(), read.key.digest(), read.prefix.as_deref());
        let is_its = |entry: &&Entry| entry.prefix.as_deref() == prefix && entry.item.block_for(&read.key).is_some();
        let (hit, is_wanted) = match state.entries.get(&digest).filter(is_its) {
            Some(entry) if now < entry.asked + self.ttl => {
                let is_due = entry.is_due(now);
                entry.refresh_at.update(|at| if is_due { entry.asked + self.ttl } else { at });
                (Some(entry.item.clone()), is_due)
            }
            entry => (None, self.is_frequent(entry, state.repeats.note(digest, now), now)),
        };
        let fetch = match state.fetches.get_mut(&digest) {
            // The value of a slower fetch would be too old by the time that it came.
            Some(fetch)
                if hit.is_none()
                    && fetch.key.0.as_deref() == prefix
                    && fetch.key.1 == read.key
                    && now < fetch.asked + self.ttl =>
            {
                let (waiter, fetched) = oneshot::channel();
                fetch.waiters.lock().push(waiter);
                return Lookup::Wait(fetched);
            }
            None if is_wanted => {
                let (key, waiters) = ((prefix.map(Into::into), read.key.clone()), Waiters::default());
                state.fetches.insert(digest, Fetching { key, asked: now, waiters: waiters.clone() });
                Some(Fetch { digest, waiters })
            }
            _ => None,
        };
        match hit {
            Some(item) => Lookup::Hit(item, fetch),
            None => fetch.map_or(Lookup::Pass, Lookup::Fetch),
        }
    }

    /// Keeps a hit, unless the key has changed since the fetch began. Its item has to be [a block](Item::as_block).
    /// Its waiters get it either way, since they came before the change was answered.
    pub fn finish(&self, Fetch { digest, waiters }: Fetch, fetched: &Fetched, now: Instant) {
        self.keep(digest, &waiters, fetched, now);
        std::mem::take(&mut *waiters.lock()).into_iter().for_each(|waiter| drop(waiter.send(fetched.clone())));
    }

    fn keep(&self, digest: u64, waiters: &Waiters, fetched: &Fetched, now: Instant) {
        let mut state = self.state.lock();
        if !state.fetches.get(&digest).is_some_and(|fetch| Arc::ptr_eq(&fetch.waiters, waiters)) {
            return;
        }
        let Some(Fetching { key: (prefix, _), asked, .. }) = state.fetches.remove(&digest) else { return };
        match fetched {
            Ok(Some(item)) => {
                // In time for a fetch that takes twice as long as this one.
                let ahead = (2 * now.saturating_duration_since(asked)).clamp(self.ttl / 4, self.ttl / 2);
                let (refresh_at, reads) = (Cell::new(asked + self.ttl - ahead), Cell::new(0));
                let entry = Entry { item: item.clone(), prefix, asked, refresh_at, reads };
                self.grow(&mut state, Bytes.weight(&digest, &entry) as usize);
                state.entries.insert(digest, entry);
            }
            Ok(None) => drop(state.entries.remove(&digest)),
            Err(_) => {}
        }
    }

    fn grow(&self, state: &mut State, bytes: usize) {
        // The crate admits no item that is nearly its whole capacity.
        let wanted = (state.entries.weight() as usize + bytes + bytes / 8).min(self.max_bytes);
        while bytes < self.max_bytes
            && state.borrowed.len() * STEP < wanted
            && let Some(more) = (self.borrow)(STEP)
        {
            state.borrowed.push(more);
            state.entries.set_capacity((state.borrowed.len() * STEP) as u64);
        }
    }

    /// For a key that has changed.
    pub fn forget(&self, digest: u64, now: Instant) {
        let mut state = self.state.lock();
        state.fetches.remove(&digest);
        if state.entries.remove(&digest).is_some_and(|(_, entry)| entry.reads.get() >= STEADY) {
            state.repeats.note(digest, now);
        }
    }

    pub fn clear(&self) {
        let mut state = self.state.lock();
        state.entries.clear();
        state.fetches.clear();
    }

    /// Drops the values that nobody reads any more, and gives their memory back.
    pub fn tidy(&self, now: Instant) {
        let State { entries, borrowed, .. } = &mut *self.state.lock();
        entries.retain(|_, entry| now < entry.asked + 2 * self.ttl);
        borrowed.truncate((entries.weight() as usize * 9 / 8).div_ceil(STEP));
        entries.set_capacity((borrowed.len() * STEP) as u64);
    }

    pub fn serves(&self, key: &Key, now: Instant) -> bool {
        self.state.lock().entries.peek(&key.digest()).is_some_and(|entry| now < entry.asked + self.ttl)
    }

    /// Its values, their bytes, and the most that those may be.
    pub fn size(&self) -> [u64; 3] {
        let state = self.state.lock();
        [state.entries.len() as u64, state.entries.weight(), self.max_bytes as u64]
    }
}
