//! Leases for unmodified clients: a get that misses takes the lease for its connection, and the
//! next `set` or `add` of that key on that connection is the fill.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::taker::Taker;
use super::waiting::Waiting;
use crate::backend::ReplyTo;
use crate::config::node;
use crate::protocol::{Op, Reply, Request};
use crate::route::builder::Builder;
use crate::route::parts::misses::Miss;

/// How long after its lease has ended a `set` is still taken for the fill, and refused.
const LATE_FILL: Duration = Duration::from_secs(60);

pub struct Transparent {
    pub taker: Taker,
    waiting: Waiting,
}

impl Transparent {
    pub fn new(node: &node::Lease, builder: &Builder) -> Transparent {
        Transparent { taker: Taker::new(node, builder), waiting: Waiting::new(node.wait, builder.context.clone()) }
    }

    pub fn send(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if request.op.is_plain_get() {
            let (route, asked) = (self.clone(), request.clone());
            return self.taker.child.send(request, ReplyTo::then(move |reply| route.after_get(asked, reply, to)));
        }
        // After any change of its own, a client no longer acts on its miss.
        let miss = if request.op.is_read() { None } else { self.taker.forget(&request) };
        match miss.filter(|miss| miss.lease_ends + LATE_FILL > Instant::now()) {
            Some(miss) if matches!(request.op, Op::Set | Op::Add) && !request.is_conditional() => {
                self.fill(request, miss, to)
            }
            _ => self.taker.child.send(request, to),
        }
    }

    #[inline]
    fn after_get(self: Rc<Self>, request: Rc<Request>, reply: Reply, to: ReplyTo) {
        if !matches!(reply, Reply::Status(_)) {
            self.taker.forget(&request);
            return to.send(reply);
        }
        let (child, take) = (self.taker.child.clone(), self.taker.taking_lease(&request));
        let next = move |reply| match reply {
            Reply::Lease { item, granted: false } if !self.taker.has_seen(&request, item.cas()) => {
                self.wait(request, item.cas(), to)
            }
            reply => self.taker.answer(&request, reply, to),
        };
        child.send(take, ReplyTo::then(next));
    }

    fn wait(self: Rc<Self>, request: Rc<Request>, token: u64, to: ReplyTo) {
        if let Some(queue) = self.waiting.join(&self.taker, &request, token, to) {
            crate::net::spawn(async move { self.waiting.poll(&self.taker, &request, &queue).await });
        }
    }

    fn fill(self: &Rc<Self>, request: Rc<Request>, miss: Miss, to: ReplyTo) {
        let (route, fill) = (self.clone(), Request { op: Op::LeaseSet, number: miss.token, ..(*request).clone() });
        let next = move |reply: Reply| {
            route.waiting.hurry(&request);
            if request.op == Op::Set && matches!(reply, Reply::Refused(_)) && reply.is_declined() {
                // A set that is too large removes the old value, which a fill on another server has not.
                let refusal = to.map(|deleted| if deleted.is_error() { deleted } else { reply });
                return route.taker.child.send(request.sibling(Op::Delete), refusal);
            }
            if request.op == Op::Set && reply.is_not_stored() && miss.lease_ends < Instant::now() {
                // This late it may be no fill at all but news, which the cached value would hide.
                return route.taker.child.send(request.sibling(Op::Delete), to.map(|_| reply));
            }
            to.send(reply);
        };
        self.taker.child.send(fill, ReplyTo::then(next));
    }
}
