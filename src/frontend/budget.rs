//! The memory that all clients share: `--max-memory-mb`.
//!
//! A client may hold a little without asking, so ordinary requests never come here. For more it takes
//! units from one semaphore, whose waiters are served in turn. One client at a time may overdraw by the
//! value that it is waiting for. That lets a value through that is larger than the budget, and keeps
//! clients that each hold a part from waiting on each other for ever.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tokio::sync::{OwnedSemaphorePermit as Permit, Semaphore};

/// What a client may hold without asking.
pub const FREE: usize = 16 << 10;
const UNIT: usize = 16 << 10;

pub struct Budget {
    total: usize,
    units: Arc<Semaphore>,
    overdraft: Arc<Semaphore>,
    waiting: AtomicUsize,
}

impl Budget {
    pub fn new(bytes: usize) -> Budget {
        let total = (bytes / UNIT).min(Semaphore::MAX_PERMITS);
        let [units, overdraft] = [total, 1].map(|permits| Arc::new(Semaphore::new(permits)));
        Budget { total, units, overdraft, waiting: AtomicUsize::new(0) }
    }

    pub fn limit(&self) -> usize {
        self.total * UNIT
    }

    pub fn used(&self) -> usize {
        (self.total - self.units.available_permits()) * UNIT
    }

    /// The clients that are paused for want of memory.
    pub fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    /// Whether a client may read first, and count what it has read afterwards.
    #[inline]
    pub(super) fn is_ample(&self) -> bool {
        self.units.available_permits() > self.total / 4
    }

    /// For a local cache, which leaves half of the budget to the clients.
    pub fn lend(&self, bytes: usize) -> Option<Permit> {
        let units = bytes.div_ceil(UNIT);
        self.take(units).filter(|_| self.units.available_permits() >= self.total / 2)
    }

    fn take(&self, units: usize) -> Option<Permit> {
        self.units.clone().try_acquire_many_owned(units.try_into().ok()?).ok()
    }

    async fn wait(self: Arc<Self>, units: usize) -> Grant {
        self.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(&self.waiting);
        tokio::select! {
            biased;
            units = self.units.clone().acquire_many_owned(units as u32), if units <= self.total => {
                Grant { units: units.ok(), overdraft: None }
            }
            overdraft = self.overdraft.clone().acquire_owned() => Grant { units: None, overdraft: overdraft.ok().map(Arc::new) },
        }
    }
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
struct Grant {
    units: Option<Permit>,
    overdraft: Option<Arc<Permit>>,
}

impl Grant {
    fn units(&self) -> usize {
        self.units.as_ref().map_or(0, Permit::num_permits)
    }

    fn add(&mut self, more: Option<Permit>) {
        match (&mut self.units, more) {
            (Some(units), Some(more)) => units.merge(more),
            (units @ None, more) => *units = more,
            (Some(_), None) => {}
        }
    }

    fn split(&mut self, units: usize) -> Option<Permit> {
        let units = units.min(self.units());
        self.units.as_mut()?.split(units)
    }
}

/// One client's part of the budget.
pub struct Share {
    /// The bytes that it holds, or has set aside for replies.
    pub used: usize,
    /// The part of `used` that is its input and output.
    buffers: usize,
    /// The bytes that it may hold. `used` is above it only by what could not be turned away.
    allowed: usize,
    grant: Grant,
    /// The overdraft, while one of its values carries it.
    lent: Weak<Permit>,
    wait: Option<LocalBoxFuture<'static, Grant>>,
    budget: Arc<Budget>,
}

impl Share {
    pub fn new(budget: Arc<Budget>) -> Share {
        Share { used: 0, buffers: 0, allowed: FREE, grant: Grant::default(), lent: Weak::new(), wait: None, budget }
    }

    #[inline]
    pub fn count_buffers(&mut self, bytes: usize) {
        self.used = self.used + bytes - std::mem::replace(&mut self.buffers, bytes);
    }

    /// Whether so many more bytes fit. Nothing is taken while others wait.
    #[inline]
    pub fn has_room(&mut self, bytes: usize) -> bool {
        self.used + bytes <= self.allowed || self.grow(bytes)
    }

    /// The same, but joins the waiters. It is for a client that can get no further without, and has to be
    /// polled again or ended by [`Share::stop_waiting`].
    #[cold]
    pub fn poll_room(&mut self, cx: &mut Context<'_>, bytes: usize) -> bool {
        if self.wait.is_none() {
            self.settle();
            if self.grant.overdraft.is_some() || self.has_room(bytes) {
                return true;
            }
            self.wait = Some(self.budget.clone().wait(self.missing(bytes)).boxed_local());
        }
        let Some(Poll::Ready(won)) = self.wait.as_mut().map(|wait| wait.poll_unpin(cx)) else { return false };
        (self.wait, self.grant.overdraft) = (None, won.overdraft);
        self.grant.add(won.units);
        self.recount();
        true
    }

    /// Whether one of its own values has the overdraft, so that it must not wait for that.
    pub fn has_lent_overdraft(&self) -> bool {
        self.lent.strong_count() > 0
    }

    pub fn is_waiting(&self) -> bool {
        self.wait.is_some()
    }

    #[inline]
    pub fn is_granted(&self) -> bool {
        self.allowed > FREE || self.grant.overdraft.is_some()
    }

    #[inline]
    pub fn stop_waiting(&mut self) {
        self.wait = None;
    }

    /// Gives back what it no longer needs, and takes what it lacks if it can.
    #[inline]
    pub fn settle(&mut self) {
        if self.is_granted() || self.used > FREE {
            self.resize();
        }
    }

    /// Makes a large value carry its own part, since a route may keep it after its client has been answered.
    #[cold]
    pub fn charge(&mut self, value: Bytes) -> Bytes {
        let units = value.len().div_ceil(UNIT);
        let mut grant = Grant { units: self.grant.split(units), overdraft: None };
        grant.add(self.budget.take(units - grant.units()));
        if grant.units() < units
            && let Some(overdraft) = self.grant.overdraft.take()
        {
            self.lent = Arc::downgrade(grant.overdraft.insert(overdraft));
        }
        self.recount();
        Bytes::from_owner(Charged { value, _grant: grant })
    }

    fn missing(&self, bytes: usize) -> usize {
        (self.used + bytes).saturating_sub(self.allowed).div_ceil(UNIT)
    }

    #[inline(never)]
    fn grow(&mut self, bytes: usize) -> bool {
        self.grant.add(self.budget.take(self.missing(bytes)));
        self.recount();
        self.used + bytes <= self.allowed
    }

    #[inline(never)]
    fn resize(&mut self) {
        drop(self.grant.split(self.allowed.saturating_sub(self.used) / UNIT));
        self.recount();
        if self.has_room(0) {
            self.grant.overdraft = None;
        }
    }

    fn recount(&mut self) {
        self.allowed = FREE + self.grant.units() * UNIT;
    }
}

struct Charged {
    value: Bytes,
    _grant: Grant,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.value
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    const MIB: usize = 1 << 20;

    fn wait_for(share: &mut Share, bytes: usize) -> bool {
        let has_room = share.poll_room(&mut Context::from_waker(Waker::noop()), bytes);
        share.used += if has_room { bytes } else { 0 };
        has_room
    }

    fn release(share: &mut Share) {
        share.used = 0;
        share.settle();
    }

    #[test]
    fn one_client_overdraws_and_the_next_waits_ahead_of_any_newcomer() {
        let budget = Arc::new(Budget::new(MIB));
        let [mut first, mut second, mut third, mut newcomer] = [(); 4].map(|()| Share::new(budget.clone()));
        assert!(wait_for(&mut first, MIB) && wait_for(&mut second, 5 * MIB));
        assert!(!wait_for(&mut third, MIB) && budget.waiting() == 1);
        release(&mut first);
        assert!(!newcomer.has_room(MIB / 2) && newcomer.has_room(FREE));
        assert!(wait_for(&mut third, MIB) && budget.waiting() == 0);
        [first, second, third].iter_mut().for_each(release);
        assert_eq!(budget.used(), 0);
    }

    #[test]
    fn a_value_keeps_its_part_for_as_long_as_anyone_has_it() {
        let budget = Arc::new(Budget::new(4 * MIB));
        let value = Share::new(budget.clone()).charge(vec![0; MIB].into());
        let slice = value.slice(..1);
        drop(value);
        assert_eq!(budget.used(), MIB);
        drop(slice);
        assert_eq!(budget.used(), 0);
    }
}
