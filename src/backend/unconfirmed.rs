//! Writes that a client has been told of and their server has not confirmed, and who may touch their keys.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Link, ReplyTo};
use crate::journal::{Hold, Refusal};
use crate::protocol::{Cause, Class, Failure, Key, Op, Origin, Request};

impl Link {
    /// Declares that a client is about to be answered while its write of `key` may still be on
    /// the way to this server. The answer has to wait for the future. If the write may not even be
    /// in this link's queue yet, `to_come` says whose it is.
    pub fn leave_unconfirmed(
        self: &Rc<Self>,
        key: &Key,
        to_come: Option<Origin>,
    ) -> (Unconfirmed, BoxFuture<'static, Result<(), Refusal>>) {
        let mut keys = self.server.unconfirmed.keys.lock();
        let (hold, recorded) = self.server.account.hold(key);
        let unused = Claim { link: self.id(), to_come, writes: 0, contended: false, held: false };
        let claim = keys.entry(key.digest()).or_insert(unused);
        claim.held |= hold.is_some();
        claim.writes += 1;
        claim.to_come = claim.to_come.or(to_come);
        claim.contended |= claim.link != self.id();
        self.server.unconfirmed.count.store(keys.len(), Ordering::SeqCst);
        (Unconfirmed { link: self.clone(), key: key.clone(), _hold: hold }, recorded)
    }

    /// The link that carries an unconfirmed write keeps its order by itself. Anything else could
    /// overtake the write, and may only replace the key.
    #[inline]
    pub(super) fn check_unconfirmed(&self, request: &Request) -> Result<(), &'static Failure> {
        if self.server.unconfirmed.any() { self.check_claim(request) } else { Ok(()) }
    }

    #[inline(never)]
    fn check_claim(&self, request: &Request) -> Result<(), &'static Failure> {
        match self.server.unconfirmed.keys.lock().get_mut(&request.key.digest()) {
            Some(claim)
                if claim.contended
                    || claim.link != self.id()
                    || claim.to_come.is_some_and(|origin| origin != request.origin) =>
            {
                let replaces = request.op == Op::Set || request.op.class() == Class::Delete;
                claim.contended |= replaces;
                if replaces { Ok(()) } else { Err(const { &BEHIND }) }
            }
            _ => Ok(()),
        }
    }

    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

const BEHIND: Failure = Failure::fixed(Cause::Down, "the server has yet to confirm a write of this key");

/// A server's keys that have an [`Unconfirmed`] write, by digest.
#[derive(Default)]
pub struct UnconfirmedKeys {
    /// Spares the lock while there are none.
    count: AtomicUsize,
    keys: Mutex<HashMap<u64, Claim>>,
}

impl UnconfirmedKeys {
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

struct Claim {
    link: usize,
    to_come: Option<Origin>,
    writes: usize,
    /// Whether another request has written the key meanwhile, so that either write may have won.
    contended: bool,
    /// Whether the journal took a hold for any of the writes.
    held: bool,
}

/// A write that its client has been told of and its server has not confirmed. Until it ends,
/// other workers do not read the key there, and a crash would leave a delete owed.
pub struct Unconfirmed {
    link: Rc<Link>,
    key: Key,
    _hold: Option<Hold>,
}

impl Unconfirmed {
    /// The write is over: done, or failed and owed.
    pub fn end(self) {
        if !self.release(false) {
            let (link, delete) = (self.link.clone(), Rc::new(Request::delete(self.key.clone())));
            link.send_or_owe(delete, ReplyTo::then(move |_| _ = self.release(true)));
        }
    }

    /// Gives up the claim, unless it is contended and the key has not been `deleted`.
    fn release(&self, deleted: bool) -> bool {
        let unconfirmed = &self.link.server.unconfirmed;
        let mut keys = unconfirmed.keys.lock();
        if let Entry::Occupied(mut claim) = keys.entry(self.key.digest()) {
            if claim.get().contended && !deleted {
                return false;
            }
            claim.get_mut().writes -= 1;
            if claim.get().writes == 0 {
                claim.remove();
            }
        }
        unconfirmed.count.store(keys.len(), Ordering::SeqCst);
        true
    }
}
