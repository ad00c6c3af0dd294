//! A pool's `max_outstanding`: so many requests at a time for each server, and the rest in line.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::build::Builder;
use super::{Handle, Hop, Route};
use crate::backend::ReplyTo;
use crate::config::node;
use crate::protocol::{Class, Failure, Request};

const MAX_WAITING: usize = 100_000;
const MAX_WAITING_BYTES: usize = 128 << 20;
const MAX_WAIT: Duration = Duration::from_secs(10);

pub struct OutstandingLimit {
    child: Handle,
    free: Cell<usize>,
    waiting: RefCell<VecDeque<(Instant, Rc<Request>, ReplyTo)>>,
    bytes: Cell<usize>,
    /// A child that answers at once would otherwise recurse through the whole line.
    admitting: Cell<bool>,
}

impl OutstandingLimit {
    pub fn new(node: &node::OutstandingLimit, builder: &Builder) -> OutstandingLimit {
        let child = builder.child(node.child);
        OutstandingLimit {
            child,
            free: Cell::new(node.limit),
            waiting: RefCell::default(),
            bytes: Cell::new(0),
            admitting: Cell::new(false),
        }
    }

    fn admit(self: &Rc<Self>) {
        if self.admitting.replace(true) {
            return;
        }
        let next = || self.waiting.borrow_mut().pop_front();
        while self.free.get() > 0
            && let Some((since, request, to)) = next()
        {
            self.bytes.update(|bytes| bytes - request.value.len());
            if since.elapsed() > MAX_WAIT && may_refuse(&request) {
                to.send(Failure::BUSY.into());
                continue;
            }
            self.free.update(|free| free - 1);
            let route = self.clone();
            let done = move |reply| {
                route.free.update(|free| free + 1);
                to.send(reply);
                route.admit();
            };
            self.child.send(request, ReplyTo::then(done));
        }
        self.admitting.set(false);
    }
}

/// A delete has to get as far as its server, which is where it can be owed.
fn may_refuse(request: &Request) -> bool {
    request.op.class() != Class::Delete
}

impl Route for OutstandingLimit {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if (self.waiting.borrow().len() >= MAX_WAITING || self.bytes.get() > MAX_WAITING_BYTES) && may_refuse(&request)
        {
            return to.send(Failure::BUSY.into());
        }
        self.bytes.update(|bytes| bytes + request.value.len());
        self.waiting.borrow_mut().push_back((Instant::now(), request, to));
        self.admit();
    }

    fn sends_at_once(&self, _: &Request) -> bool {
        false
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child.only_hop(request)
    }
}
