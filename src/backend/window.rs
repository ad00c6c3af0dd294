//! A sliding window over all of a worker's servers, against incast.
//!
//! A wide get makes many servers answer at the same moment, which can overrun a switch's queue.
//! The window bounds what is outstanding: its [size](super::window_size) follows the replies' delay. One
//! server may have half of it at most, and one that has stalled gives its part back.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::reply_to::ReplyTo;
use super::window_size::{self, Size};
use crate::metrics::WorkerCounters;
use crate::net;
use crate::protocol::{Cause, Failure, Request};

/// While requests wait: a server that has answered nothing for one whole tick counts as stalled.
const TICK: Duration = Duration::from_millis(10);
const MAX_WAITING: usize = 100_000;

const NO_TURN: Failure = Failure::fixed(Cause::Busy, "the request waited too long for the window; see --window-max");

/// A link, as the window sees it.
pub trait Sender: 'static {
    fn part(&self) -> &Part;

    /// A server that is out refuses at once, which takes no room.
    fn needs_room(&self) -> bool;

    fn longest_wait(&self) -> Duration;

    /// Sends a request that has waited, or fails it.
    fn end_wait(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo, failure: Option<&Failure>);
}

pub struct Window<L> {
    /// `size`'s own, apart from it since every request looks at it.
    now: Cell<usize>,
    largest: usize,
    size: RefCell<Size>,
    /// Requests outstanding on links that have not stalled.
    used: Cell<usize>,
    /// Links with requests waiting, in the order of their turns.
    line: RefCell<VecDeque<Rc<L>>>,
    waiting: Cell<usize>,
    /// Every link that has been used.
    links: RefCell<Vec<Weak<L>>>,
    ticking: Cell<bool>,
    admitting: Cell<bool>,
    counters: Arc<WorkerCounters>,
}

/// One link's part in the window.
#[derive(Default)]
pub struct Part {
    pub outstanding: Cell<usize>,
    waiting: RefCell<VecDeque<(Instant, Rc<Request>, ReplyTo)>>,
    has_waiting: Cell<bool>,
    /// Ticks since it last had a reply, counted only while it has requests out.
    silent_ticks: Cell<u8>,
    stalled: Cell<bool>,
    known: Cell<bool>,
}

impl Part {
    pub fn is_idle(&self) -> bool {
        self.outstanding.get() == 0 && !self.has_waiting.get()
    }
}

impl<L: Sender> Window<L> {
    /// `None` is no window.
    pub fn new(largest: Option<usize>, counters: Arc<WorkerCounters>) -> Self {
        counters.window.set(largest.unwrap_or(0) as u64);
        let largest = largest.unwrap_or(usize::MAX);
        let size = RefCell::new(Size::new(largest));
        let (used, line, waiting, links, ticking, admitting) = Default::default();
        Window { now: Cell::new(largest), largest, size, used, line, waiting, links, ticking, admitting, counters }
    }

    #[inline]
    fn has_room(&self, part: &Part) -> bool {
        let size = self.now.get();
        part.outstanding.get() < size.div_ceil(2) && (self.used.get() < size || part.stalled.get())
    }

    /// Whether a new request on the link has to wait its turn.
    #[inline]
    pub fn is_full_for(&self, part: &Part) -> bool {
        part.has_waiting.get() || !self.has_room(part)
    }

    #[inline]
    pub fn take(&self, part: &Part) {
        part.outstanding.update(|outstanding| outstanding + 1);
        self.used.update(|used| used + usize::from(!part.stalled.get()));
    }

    /// Ends requests. Call [`Window::admit`] once their replies have been handed over.
    #[inline]
    pub fn give_back(&self, part: &Part, requests: usize, answered: bool) {
        if requests > 0 && part.stalled.replace(false) {
            self.used.update(|used| used + part.outstanding.get());
        }
        if requests > 0 {
            part.silent_ticks.set(0);
        }
        part.outstanding.update(|outstanding| outstanding - requests);
        self.used.update(|used| used - requests);
        if answered && self.now.get() < self.largest {
            self.resize(|size| size.note_replies(requests, net::now()));
        }
    }

    pub fn note_timeout(&self, timeout: Duration) {
        self.resize(|size| size.note_timeout(net::now(), timeout));
    }

    /// Notes how long a server's replies `took`. `lost_packets` asks its connection.
    #[inline]
    pub fn note_delay(&self, took: Duration, quickest: Option<Duration>, lost_packets: impl FnOnce() -> bool) {
        if took >= window_size::RETRANSMISSION
            && quickest.is_some_and(|quickest| took >= quickest + window_size::RETRANSMISSION)
        {
            self.resize(|size| size.note_late(net::now(), took, lost_packets()));
        }
    }

    #[inline(never)]
    fn resize(&self, change: impl FnOnce(&mut Size)) {
        if self.largest < usize::MAX {
            let mut size = self.size.borrow_mut();
            change(&mut size);
            self.now.set(size.get());
            self.counters.window.set(size.get() as u64);
        }
    }

    pub fn introduce(&self, link: &Rc<L>) {
        if !link.part().known.replace(true) {
            let mut links = self.links.borrow_mut();
            if links.len() == links.capacity() {
                links.retain(|link| link.strong_count() > 0);
            }
            links.push(Rc::downgrade(link));
        }
    }

    pub fn has_room_to_wait(&self) -> bool {
        self.waiting.get() < MAX_WAITING
    }

    pub fn wait(self: &Rc<Self>, link: &Rc<L>, request: Rc<Request>, to: ReplyTo) {
        link.part().waiting.borrow_mut().push_back((Instant::now(), request, to));
        self.count_waiting(1);
        if !link.part().has_waiting.replace(true) {
            self.line.borrow_mut().push_back(link.clone());
        }
        if !self.ticking.replace(true) {
            net::spawn(self.clone().tick());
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
        while passed_over < self.line.borrow().len() && (sweep || self.used.get() < self.now.get()) {
            let Some(link) = self.line.borrow_mut().pop_front() else { break };
            let may_go = self.has_room(link.part()) || !link.needs_room();
            let next = link
                .part()
                .waiting
                .borrow_mut()
                .pop_front_if(|(since, ..)| may_go || now - *since > link.longest_wait());
            link.part().has_waiting.set(!link.part().waiting.borrow().is_empty());
            if link.part().has_waiting.get() {
                self.line.borrow_mut().push_back(link.clone());
            }
            let Some((since, request, to)) = next else {
                passed_over += 1;
                continue;
            };
            passed_over = 0;
            self.count_waiting(-1);
            self.counters.window_waits.observe_time(now - since, 1);
            self.resize(|size| size.note_wait(now, now - since));
            link.end_wait(request, to, (!may_go).then_some(&NO_TURN));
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
                let part = link.part();
                part.silent_ticks.update(|ticks| if part.outstanding.get() > 0 { ticks.saturating_add(1) } else { 0 });
                if part.silent_ticks.get() > 1 && !part.stalled.replace(true) {
                    self.used.update(|used| used - part.outstanding.get());
                }
            }
            self.admitting.set(true);
            self.admit_waiting(true);
            tokio::time::sleep(TICK).await;
        }
        self.ticking.set(false);
    }
}
