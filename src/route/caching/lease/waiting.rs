//! Gets that wait for another client's fill. One task polls each key for all who wait on it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::taker::Taker;
use crate::backend::ReplyTo;
use crate::metrics::Event;
use crate::protocol::{Item, Reply, Request};
use crate::route::context::Context;
use crate::route::parts::recent::Recent;

/// For each route and worker. Beyond it, a get misses at once.
const MAX_WAITERS: usize = 64 * 1024;
const FIRST_POLL: Duration = Duration::from_millis(2);
const SLOWEST_POLL: Duration = Duration::from_millis(20);

pub struct Waiting {
    longest: Duration,
    keys: RefCell<HashMap<Vec<u8>, Rc<Queue>>>,
    waiters: Cell<usize>,
    /// For each client, the command whose wait last ran out. A get for many keys is routed a window
    /// at a time, and must not wait afresh for each.
    spent: RefCell<Recent<u32, u32>>,
    context: Rc<Context>,
}

#[derive(Default)]
pub struct Queue {
    /// Oldest first.
    waiters: RefCell<Vec<Waiter>>,
    filled: Notify,
}

struct Waiter {
    request: Rc<Request>,
    to: ReplyTo,
    deadline: Instant,
}

impl Waiting {
    pub fn new(longest: Duration, context: Rc<Context>) -> Waiting {
        Waiting {
            longest,
            keys: RefCell::default(),
            waiters: Cell::new(0),
            spent: RefCell::new(Recent::new(MAX_WAITERS)),
            context,
        }
    }

    /// Polls a key now, because a client of this worker has just filled it.
    pub fn hurry(&self, fill: &Request) {
        if let Some(queue) = self.keys.borrow().get(&whole_key(fill)) {
            queue.filled.notify_one();
        }
    }

    fn is_spent(&self, request: &Request) -> bool {
        self.spent.borrow().get(&request.origin.client) == Some(&request.origin.command)
    }

    /// Puts a get in line, or answers it if it may not wait. Returns the key's queue if that is new,
    /// and the caller then has to [`poll`](Self::poll) it.
    pub fn join(&self, taker: &Taker, request: &Rc<Request>, token: u64, to: ReplyTo) -> Option<Rc<Queue>> {
        let now = Instant::now();
        if self.longest.is_zero() || self.waiters.get() >= MAX_WAITERS || self.is_spent(request) {
            taker.answer(request, Reply::Lease { item: Item::new("", 0, token), granted: false }, to);
            return None;
        }
        self.context.counters.count(Event::LeaseWait);
        self.waiters.update(|waiters| waiters + 1);
        let (mut keys, mut new) = (self.keys.borrow_mut(), None);
        let queue = keys.entry(whole_key(request)).or_insert_with(|| new.insert(Rc::<Queue>::default()).clone());
        queue.waiters.borrow_mut().push(Waiter { request: request.clone(), to, deadline: now + self.longest });
        new
    }

    pub async fn poll(&self, taker: &Taker, get: &Request, queue: &Queue) {
        let mut pause = FIRST_POLL;
        let first_deadline = || queue.waiters.borrow().first().map(|waiter| waiter.deadline);
        while let Some(deadline) = first_deadline() {
            tokio::time::timeout_at(deadline.min(Instant::now() + pause), queue.filled.notified()).await.ok();
            pause = (pause * 2).min(SLOWEST_POLL);
            // Only those who were here before the poll left may have its answer.
            let waiters = queue.waiters.take();
            let reply = taker.child.ask(taker.taking_lease(get)).await;
            let mut still_waiting = self.hand_out(taker, waiters, reply);
            still_waiting.append(&mut queue.waiters.borrow_mut());
            queue.waiters.replace(still_waiting);
        }
        self.keys.borrow_mut().remove(&whole_key(get));
    }

    /// Returns those who go on waiting.
    fn hand_out(&self, taker: &Taker, waiters: Vec<Waiter>, reply: Reply) -> Vec<Waiter> {
        let (now, mut still_waiting) = (Instant::now(), Vec::new());
        for (place, waiter) in waiters.into_iter().enumerate() {
            if let Reply::Lease { item, granted } = &reply {
                // If the holder is gone, the first in line takes over.
                let may_fill = *granted && place == 0 || taker.has_seen(&waiter.request, item.cas());
                if !may_fill && waiter.deadline > now {
                    still_waiting.push(waiter);
                    continue;
                }
                if !may_fill {
                    self.context.counters.count(Event::LeaseWaitExpired);
                    self.spent.borrow_mut().insert(waiter.request.origin.client, waiter.request.origin.command);
                }
            }
            self.waiters.update(|waiters| waiters - 1);
            taker.answer(&waiter.request, reply.clone(), waiter.to);
        }
        still_waiting
    }
}

fn whole_key(request: &Request) -> Vec<u8> {
    [request.prefix.as_deref().unwrap_or_default(), &request.key].concat()
}
