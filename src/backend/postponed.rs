//! Deletes that a server which is up has not taken.
//!
//! Owing them would take the whole server out, and send every lock on it to the gutter. So each
//! excludes only its own key until it is delivered. The journal holds it meanwhile, which makes it an
//! ordinary debt if the process ends. With a shared journal, so does a set or delete that times out on
//! a server which stays up.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::journal::{Account, Hold, Refusal};
use crate::protocol::{Cause, Class, Failure, Request};

/// For each server. Any more are refused.
const MAX_KEYS: usize = 10_000;

const WAITING: &str = "the server has yet to take a delete of this key";

pub struct Postponed {
    account: Arc<Account>,
    /// Spares the lock while there are none.
    count: AtomicUsize,
    /// Each with the hold of its latest delete.
    keys: Mutex<HashMap<Box<[u8]>, Arc<Hold>>>,
    /// Counts the writes that have been given up on and may land late, and those among them that no longer can.
    abandoned: AtomicUsize,
    settled: AtomicUsize,
    pub added: Notify,
}

impl Postponed {
    pub fn new(account: Arc<Account>) -> Postponed {
        let (count, keys, abandoned, settled, added) = Default::default();
        Postponed { account, count, keys, abandoned, settled, added }
    }

    /// Excludes the key at once, and returns the wait for the journal. `None` if there is no room.
    pub fn add(&self, key: &[u8]) -> Option<BoxFuture<'static, Result<(), Refusal>>> {
        let mut keys = self.keys.lock();
        if keys.len() >= MAX_KEYS && !keys.contains_key(key) {
            return None;
        }
        let (hold, recorded) = self.account.hold_synced(key);
        keys.insert(key.into(), Arc::new(hold?));
        self.count.store(keys.len(), Ordering::SeqCst);
        self.added.notify_one();
        Some(recorded)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count.load(Ordering::SeqCst)
    }

    /// Comes before the [`Postponed::add`] of a write that may land late.
    pub fn note_abandoned(&self) {
        self.abandoned.fetch_add(1, Ordering::SeqCst);
    }

    /// If such a write may still land, the count to give to [`Postponed::note_settled`] once it cannot.
    pub fn unsettled(&self) -> Option<usize> {
        Some(self.abandoned.load(Ordering::SeqCst)).filter(|&abandoned| abandoned > self.settled.load(Ordering::SeqCst))
    }

    pub fn note_settled(&self, abandoned: usize) {
        self.settled.store(abandoned, Ordering::SeqCst);
    }

    #[inline]
    pub fn check(&self, request: &Request) -> Result<(), &'static Failure> {
        if self.len() == 0 { Ok(()) } else { self.check_key(request) }
    }

    #[inline(never)]
    fn check_key(&self, request: &Request) -> Result<(), &'static Failure> {
        let will_do = request.op.class() == Class::Delete && self.unsettled().is_none();
        if will_do || !self.keys.lock().contains_key(&request.key[..]) {
            Ok(())
        } else if request.is_plain_set() {
            // It may go where the key's reads go meanwhile.
            Err(const { &Failure::fixed(Cause::Down, WAITING) })
        } else {
            Err(const { &Failure::fixed(Cause::Declined, WAITING) })
        }
    }

    /// The hold of an earlier delete, if this one will do its work.
    pub fn hold_of(&self, delete: &Request) -> Option<Arc<Hold>> {
        let removes = || !b"CIx".iter().any(|&letter| delete.meta.has(letter));
        if self.len() > 0 && removes() { self.keys.lock().get(&delete.key[..]).cloned() } else { None }
    }

    pub fn list(&self) -> (Vec<Box<[u8]>>, Vec<Arc<Hold>>) {
        self.keys.lock().iter().map(|(key, hold)| (key.clone(), hold.clone())).collect()
    }

    /// A key that was postponed again after it was listed stays.
    pub fn strike_off(&self, delivered: impl IntoIterator<Item = (Box<[u8]>, Arc<Hold>)>) {
        let mut keys = self.keys.lock();
        for (key, hold) in delivered {
            if keys.get(&key).is_some_and(|latest| Arc::ptr_eq(latest, &hold)) {
                keys.remove(&key);
            }
        }
        self.count.store(keys.len(), Ordering::SeqCst);
    }

    /// For a server that nobody will deliver them to any more.
    pub fn owe_all(&self) {
        let mut keys = self.keys.lock();
        keys.drain().for_each(|(key, _hold)| drop(self.account.owe_held(&key)));
        self.count.store(0, Ordering::SeqCst);
    }
}

impl Drop for Postponed {
    fn drop(&mut self) {
        self.owe_all();
    }
}
