//! Gets that wait for another client's fill. One task polls each key for all who wait on it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::transparent::Transparent;
use crate::backend::ReplyTo;
use crate::metrics::Event;
use crate::protocol::{Item, Reply, Request};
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
}

#[derive(Default)]
struct Queue {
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
    pub fn new(longest: Duration) -> Waiting {
        Waiting {
            longest,
            keys: RefCell::default(),
            waiters: Cell::new(0),
            spent: RefCell::new(Recent::new(MAX_WAITERS)),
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
}

fn whole_key(request: &Request) -> Vec<u8> {
    [request.prefix.as_deref().unwrap_or_default(), &request.key].concat()
}

impl Transparent {
    pub(super) fn wait(self: Rc<Self>, request: Rc<Request>, token: u64, to: ReplyTo) {
        let (waiting, now) = (&self.waiting, Instant::now());
        if waiting.longest.is_zero() || waiting.waiters.get() >= MAX_WAITERS || waiting.is_spent(&request) {
            return self.answer(&request, Reply::Lease { item: Item::new("", 0, token), granted: false }, to);
        }
        self.context.counters.count(Event::LeaseWait);
        waiting.waiters.update(|waiters| waiters + 1);
        let mut keys = waiting.keys.borrow_mut();
        let queue = keys.entry(whole_key(&request)).or_insert_with(|| {
            let queue = Rc::new(Queue::default());
            crate::net::spawn(self.clone().poll(request.clone(), queue.clone()));
            queue
        });
        queue.waiters.borrow_mut().push(Waiter { request, to, deadline: now + waiting.longest });
    }

    async fn poll(self: Rc<Self>, get: Rc<Request>, queue: Rc<Queue>) {
        let mut pause = FIRST_POLL;
        let first_deadline = || queue.waiters.borrow().first().map(|waiter| waiter.deadline);
        while let Some(deadline) = first_deadline() {
            tokio::time::timeout_at(deadline.min(Instant::now() + pause), queue.filled.notified()).await.ok();
            pause = (pause * 2).min(SLOWEST_POLL);
            // Only those who were here before the poll left may have its answer.
            let waiters = queue.waiters.take();
            let reply = self.child.ask(self.taking_lease(&get)).await;
            let mut still_waiting = self.hand_out(waiters, reply);
            still_waiting.append(&mut queue.waiters.borrow_mut());
            queue.waiters.replace(still_waiting);
        }
        self.waiting.keys.borrow_mut().remove(&whole_key(&get));
    }

    /// Returns those who go on waiting.
    fn hand_out(&self, waiters: Vec<Waiter>, reply: Reply) -> Vec<Waiter> {
        let (now, mut still_waiting) = (Instant::now(), Vec::new());
        for (place, waiter) in waiters.into_iter().enumerate() {
            if let Reply::Lease { item, granted } = &reply {
                // If the holder is gone, the first in line takes over.
                let may_fill = *granted && place == 0 || self.has_seen(&waiter.request, item.cas());
                if !may_fill && waiter.deadline > now {
                    still_waiting.push(waiter);
                    continue;
                }
                if !may_fill {
                    self.context.counters.count(Event::LeaseWaitExpired);
                    self.waiting.spent.borrow_mut().insert(waiter.request.origin.client, waiter.request.origin.command);
                }
            }
            self.waiting.waiters.update(|waiters| waiters - 1);
            self.answer(&waiter.request, reply.clone(), waiter.to);
        }
        still_waiting
    }
}
