//! A sliding window over all of a worker's servers, against incast.
//!
//! A wide get makes many servers answer at the same moment, which can overrun a switch's queue.
//! The window bounds what is outstanding: it grows slowly on replies and halves on a timeout. One
//! server may have half of it at most, and one that has stalled gives its share back.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Link, ReplyTo};
use crate::metrics::WorkerCounters;
use crate::protocol::{Cause, Failure, Request};

const SMALLEST: usize = 8;
/// The window grows by one for this many replies.
const REPLIES_TO_GROW: usize = 64;
/// While requests wait: a server that has answered nothing for one whole tick counts as stalled.
const TICK: Duration = Duration::from_millis(10);
const MAX_WAITING: usize = 100_000;

const NO_TURN: Failure = Failure::fixed(Cause::Busy, "the request waited too long for the window; see --window-max");

/// The window's size, and what changes it.
#[derive(Clone, Copy)]
struct Size {
    now: usize,
    largest: usize,
    replies: usize,
    /// Timeouts before this are taken to have the same cause as the last.
    calm_from: Option<Instant>,
}

impl Size {
    #[inline]
    fn grown(self, replies: usize) -> Size {
        let replies = self.replies + replies;
        Size {
            now: self.now.saturating_add(replies / REPLIES_TO_GROW).min(self.largest),
            replies: replies % REPLIES_TO_GROW,
            ..self
        }
    }

    fn shrunk(self, now: Instant, timeout: Duration) -> Size {
        match self.calm_from {
            Some(calm_from) if now < calm_from => self,
            _ => Size {
                now: (self.now / 2).max(SMALLEST).min(self.now),
                replies: 0,
                calm_from: Some(now + timeout),
                ..self
            },
        }
    }
}

pub struct Window {
    size: Cell<Size>,
    /// Requests outstanding on links that have not stalled.
    used: Cell<usize>,
    /// Links with requests waiting, in the order of their turns.
    line: RefCell<VecDeque<Rc<Link>>>,
    waiting: Cell<usize>,
    /// Every link that has been used.
    links: RefCell<Vec<Weak<Link>>>,
    ticking: Cell<bool>,
    admitting: Cell<bool>,
    counters: Arc<WorkerCounters>,
}

/// One link's part in the window.
#[derive(Default)]
pub struct Share {
    pub outstanding: Cell<usize>,
    waiting: RefCell<VecDeque<(Instant, Rc<Request>, ReplyTo)>>,
    has_waiting: Cell<bool>,
    /// Ticks since it last had a reply, counted only while it has requests out.
    silent_ticks: Cell<u8>,
    stalled: Cell<bool>,
    known: Cell<bool>,
}

impl Share {
    pub fn is_idle(&self) -> bool {
        self.outstanding.get() == 0 && !self.has_waiting.get()
    }
}

impl Window {
    /// `None` is no window.
    pub fn new(largest: Option<usize>, counters: Arc<WorkerCounters>) -> Window {
        counters.window.set(largest.unwrap_or(0) as u64);
        let largest = largest.unwrap_or(usize::MAX);
        let size = Cell::new(Size { now: largest, largest, replies: 0, calm_from: None });
        let (used, line, waiting, links, ticking, admitting) = Default::default();
        Window { size, used, line, waiting, links, ticking, admitting, counters }
    }

    #[inline]
    fn has_room(&self, share: &Share) -> bool {
        let size = self.size.get().now;
        share.outstanding.get() < size.div_ceil(2) && (self.used.get() < size || share.stalled.get())
    }

    /// Whether a new request on the link has to wait its turn.
    #[inline]
    pub fn holds_back(&self, share: &Share) -> bool {
        share.has_waiting.get() || !self.has_room(share)
    }

    #[inline]
    pub fn take(&self, share: &Share) {
        share.outstanding.update(|outstanding| outstanding + 1);
        self.used.update(|used| used + usize::from(!share.stalled.get()));
    }

    /// Ends requests. Call [`Window::admit`] once their replies have been handed over.
    #[inline]
    pub fn give_back(&self, share: &Share, requests: usize, answered: bool) {
        if requests > 0 && share.stalled.replace(false) {
            self.used.update(|used| used + share.outstanding.get());
        }
        if requests > 0 {
            share.silent_ticks.set(0);
        }
        share.outstanding.update(|outstanding| outstanding - requests);
        self.used.update(|used| used - requests);
        let size = self.size.get();
        if answered && size.now < size.largest {
            self.resize(size.grown(requests));
        }
    }

    pub fn note_timeout(&self, timeout: Duration) {
        if self.size.get().largest < usize::MAX {
            self.resize(self.size.get().shrunk(Instant::now(), timeout));
        }
    }

    fn resize(&self, size: Size) {
        self.size.set(size);
        self.counters.window.set(size.now as u64);
    }

    pub fn introduce(&self, link: &Rc<Link>) {
        if !link.share.known.replace(true) {
            let mut links = self.links.borrow_mut();
            if links.len() == links.capacity() {
                links.retain(|link| link.strong_count() > 0);
            }
            links.push(Rc::downgrade(link));
        }
    }

    #[cold]
    pub fn wait(self: &Rc<Self>, link: &Rc<Link>, request: Rc<Request>, to: ReplyTo) {
        // Any other failure would leave a delete owed, which no replay could deliver.
        if !request.is_sendable() {
            return link.refuse(&request, &Failure::BAD_KEY, to);
        }
        if self.waiting.get() >= MAX_WAITING || !link.has_room_to_wait(&request) {
            return link.refuse(&request, &Failure::BUSY, to);
        }
        link.weigh(request.value.len() as isize);
        link.share.waiting.borrow_mut().push_back((Instant::now(), request, to));
        self.count_waiting(1);
        if !link.share.has_waiting.replace(true) {
            self.line.borrow_mut().push_back(link.clone());
        }
        if !self.ticking.replace(true) {
            tokio::task::spawn_local(self.clone().tick());
        }
    }

    /// Sends what there is room for, a request from each link in turn.
    #[inline]
    pub fn admit(&self) {
        if self.waiting.get() > 0 && !self.admitting.replace(true) {
            self.admit_waiting(false);
        }
    }

    #[inline(never)]
    fn admit_waiting(&self, sweep: bool) {
        let (now, mut passed_over) = (Instant::now(), 0);
        while passed_over < self.line.borrow().len() && (sweep || self.used.get() < self.size.get().now) {
            let Some(link) = self.line.borrow_mut().pop_front() else { break };
            // A server that is out refuses at once, which takes no room.
            let may_go = self.has_room(&link.share) || !link.is_up();
            let next =
                link.share.waiting.borrow_mut().pop_front_if(|(since, ..)| may_go || now - *since > link.spec.timeout);
            link.share.has_waiting.set(!link.share.waiting.borrow().is_empty());
            if link.share.has_waiting.get() {
                self.line.borrow_mut().push_back(link.clone());
            }
            let Some((since, request, to)) = next else {
                passed_over += 1;
                continue;
            };
            passed_over = 0;
            self.count_waiting(-1);
            self.counters.window_waits.observe_time(now - since, 1);
            link.weigh(-(request.value.len() as isize));
            if may_go { link.send_now(request, to) } else { link.refuse(&request, &NO_TURN, to) }
        }
        self.admitting.set(false);
    }

    fn count_waiting(&self, change: isize) {
        self.waiting.update(|waiting| waiting.saturating_add_signed(change));
        self.counters.window_waiting.set(self.waiting.get() as u64);
    }

    async fn tick(self: Rc<Self>) {
        while self.waiting.get() > 0 {
            for link in self.links.borrow().iter().filter_map(Weak::upgrade) {
                let share = &link.share;
                share
                    .silent_ticks
                    .update(|ticks| if share.outstanding.get() > 0 { ticks.saturating_add(1) } else { 0 });
                if share.silent_ticks.get() > 1 && !share.stalled.replace(true) {
                    self.used.update(|used| used - share.outstanding.get());
                }
            }
            self.admitting.set(true);
            self.admit_waiting(true);
            tokio::time::sleep(TICK).await;
        }
        self.ticking.set(false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const FULL: Size = Size { now: 64, largest: 64, replies: 0, calm_from: None };

    #[test]
    fn timeouts_halve_it_once_for_each_timeout_and_never_to_nothing() {
        let start = Instant::now();
        assert_eq!(FULL.shrunk(start, SECOND).shrunk(start + SECOND / 2, SECOND).now, 32);
        assert_eq!((0..10).fold(FULL, |size, second| size.shrunk(start + SECOND * second, SECOND)).now, SMALLEST);
    }

    #[test]
    fn replies_grow_it_slowly_and_only_to_its_limit() {
        let shrunk = FULL.shrunk(Instant::now(), SECOND);
        assert_eq!([shrunk.grown(63).now, shrunk.grown(63).grown(1).now, shrunk.grown(1 << 20).now], [32, 33, 64]);
    }
}
