//! Until when a gutter may still hold something.
//!
//! While it may, a write to the owner has to clear the gutter's copy, or the next outage would
//! revive it. The time is on disk so that a restart does not forget.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_channel::Sender;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::account::{Order, confirm};
use super::error::Refusal;
use crate::protocol::unix_now;

/// The time on disk runs this many seconds ahead, so that it is seldom written.
const SAVED_AHEAD: u64 = 5;

/// Times are Unix seconds.
pub struct GutterWindow {
    /// Zero while closed, so that the usual check reads no clock.
    until: AtomicU64,
    saved: Arc<AtomicU64>,
    /// The start of this process, if nothing is known of the time before it.
    unknown_before: Option<u64>,
    /// The most seconds that have been declared.
    longest: AtomicU64,
    orders: Sender<Order>,
}

impl GutterWindow {
    pub(super) fn new(saved: Option<u64>, orders: Sender<Order>) -> GutterWindow {
        GutterWindow {
            until: AtomicU64::new(saved.unwrap_or(0)),
            saved: Arc::default(),
            unknown_before: saved.is_none().then(unix_now),
            longest: AtomicU64::new(0),
            orders,
        }
    }

    /// Tells of a gutter whose items last `seconds`. With no record of the past, it may hold some now.
    pub fn declare(&self, seconds: u64) {
        self.longest.fetch_max(seconds, Ordering::SeqCst);
        if let Some(start) = self.unknown_before {
            self.until.fetch_max(start + seconds, Ordering::SeqCst);
        }
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        let until = self.until();
        if until != 0 && until < unix_now() {
            return self.until.compare_exchange(until, 0, Ordering::SeqCst, Ordering::SeqCst).is_err();
        }
        until != 0
    }

    pub(super) fn until(&self) -> u64 {
        self.until.load(Ordering::SeqCst)
    }

    /// For when another sidecar may be storing in a gutter.
    pub fn extend_by_longest(&self) {
        if let seconds @ 1.. = self.longest.load(Ordering::SeqCst) {
            self.extend(seconds, false);
        }
    }

    /// Keeps it open for `seconds`. If the disk has yet to hear of that, returns the wait for it; but
    /// only once a second unless the caller `waits`, or orders would pile up behind a slow disk.
    pub fn extend(&self, seconds: u64, waits: bool) -> Option<BoxFuture<'static, Result<(), Refusal>>> {
        let until = unix_now() + seconds;
        let moved = self.until() < until && self.until.fetch_max(until, Ordering::SeqCst) < until;
        ((moved || waits) && self.saved.load(Ordering::SeqCst) < until).then(|| {
            let (until, saved) = (self.until() + SAVED_AHEAD, self.saved.clone());
            confirm(&self.orders, move |done| Order::Gutter { until, saved, done }).boxed()
        })
    }
}
