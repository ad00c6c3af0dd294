//! A server's keys with a write that a client has been told of and the server has not confirmed, and who
//! may touch them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::journal::Hold;
use crate::protocol::{Cause, Class, Failure, Key, Op, Origin, Request};

const BEHIND: Failure = Failure::fixed(Cause::Down, "the server has yet to confirm a write of this key");

#[derive(Clone, Copy, PartialEq)]
pub struct LinkId(pub usize);

#[derive(Default)]
pub struct UnconfirmedKeys {
    /// Spares the lock while there are none.
    count: AtomicUsize,
    /// By digest.
    keys: Mutex<HashMap<u64, Claim>>,
}

struct Claim {
    link: LinkId,
    to_come: Option<Origin>,
    writes: usize,
    /// Whether another request has written the key meanwhile, so that either write may have won.
    contended: bool,
    /// Whether the journal took a hold for any of the writes.
    held: bool,
}

impl UnconfirmedKeys {
    /// Notes a write on `link`, in one step with asking the journal for a `hold`.
    pub fn claim<T>(
        &self,
        key: &Key,
        link: LinkId,
        to_come: Option<Origin>,
        hold: impl FnOnce() -> (Option<Hold>, T),
    ) -> (Option<Hold>, T) {
        let mut keys = self.keys.lock();
        let held = hold();
        let unused = Claim { link, to_come, writes: 0, contended: false, held: false };
        let claim = keys.entry(key.digest()).or_insert(unused);
        claim.held |= held.0.is_some();
        claim.writes += 1;
        claim.to_come = claim.to_come.or(to_come);
        claim.contended |= claim.link != link;
        self.count.store(keys.len(), Ordering::SeqCst);
        held
    }

    /// Gives up a claim, unless it is contended and the key has not been `deleted`.
    pub fn release(&self, key: &Key, deleted: bool) -> bool {
        let mut keys = self.keys.lock();
        if let Entry::Occupied(mut claim) = keys.entry(key.digest()) {
            if claim.get().contended && !deleted {
                return false;
            }
            claim.get_mut().writes -= 1;
            if claim.get().writes == 0 {
                claim.remove();
            }
        }
        self.count.store(keys.len(), Ordering::SeqCst);
        true
    }

    /// The link that carries an unconfirmed write keeps its order by itself. Anything else could
    /// overtake the write, and may only replace the key.
    #[inline]
    pub fn check(&self, request: &Request, link: LinkId) -> Result<(), &'static Failure> {
        if self.any() { self.check_claim(request, link) } else { Ok(()) }
    }

    #[inline(never)]
    fn check_claim(&self, request: &Request, link: LinkId) -> Result<(), &'static Failure> {
        match self.keys.lock().get_mut(&request.key.digest()) {
            Some(claim)
                if claim.contended
                    || claim.link != link
                    || claim.to_come.is_some_and(|origin| origin != request.origin) =>
            {
                let replaces = request.op == Op::Set || request.op.class() == Class::Delete;
                claim.contended |= replaces;
                if replaces { Ok(()) } else { Err(const { &BEHIND }) }
            }
            _ => Ok(()),
        }
    }

    pub fn is_held(&self, key: &Key) -> bool {
        self.any() && self.keys.lock().get(&key.digest()).is_some_and(|claim| claim.held)
    }

    /// A write of the key may not have reached the server, so not even its own link may read the key.
    pub fn note_lost(&self, key: &Key) {
        if let Some(claim) = self.keys.lock().get_mut(&key.digest()) {
            claim.contended = true;
        }
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.count.load(Ordering::SeqCst) > 0
    }
}
