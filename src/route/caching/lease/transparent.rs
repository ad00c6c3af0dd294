//! Leases for unmodified clients: a get that misses takes the lease for its connection, and the
//! next `set` or `add` of that key on that connection is the fill.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::waiting::Waiting;
use crate::backend::ReplyTo;
use crate::config::node;
use crate::protocol::{Op, Reply, Request, Ttl};
use crate::route::build::Builder;
use crate::route::parts::recent::Recent;
use crate::route::{Context, Handle};

/// For each route and worker.
const MAX_MISSES: usize = 128 * 1024;
/// How long after its lease has ended a `set` is still taken for the fill, and refused.
const LATE_FILL: Duration = Duration::from_secs(60);

/// A client and the digest of a key with its routing prefix.
type Asker = (u32, u64);

/// The unfilled misses of one worker's clients. They outlast a reload.
pub struct Misses(Recent<Asker, Miss>);

#[derive(Clone, Copy)]
struct Miss {
    token: u64,
    lease_ends: Instant,
}

impl Default for Misses {
    fn default() -> Misses {
        Misses(Recent::new(MAX_MISSES))
    }
}

pub struct Transparent {
    pub(super) child: Handle,
    lease_ttl: u32,
    pub(super) waiting: Waiting,
    misses: Rc<RefCell<Misses>>,
    pub(super) context: Rc<Context>,
}

impl Transparent {
    pub fn new(node: &node::Lease, builder: &Builder) -> Transparent {
        Transparent {
            child: builder.child(node.child),
            lease_ttl: node.lease_ttl,
            waiting: Waiting::new(node.wait),
            misses: builder.context.misses.clone(),
            context: builder.context.clone(),
        }
    }

    pub fn send(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if request.op.is_plain_get() {
            let (route, asked) = (self.clone(), request.clone());
            return self.child.send(request, ReplyTo::then(move |reply| route.after_get(asked, reply, to)));
        }
        // After any change of its own, a client no longer acts on its miss.
        let miss = if request.op.is_read() { None } else { self.forget(&request) };
        match miss.filter(|miss| miss.lease_ends + LATE_FILL > Instant::now()) {
            Some(miss) if matches!(request.op, Op::Set | Op::Add) && !request.is_conditional() => {
                self.fill(request, miss, to)
            }
            _ => self.child.send(request, to),
        }
    }

    #[inline]
    fn after_get(self: Rc<Self>, request: Rc<Request>, reply: Reply, to: ReplyTo) {
        if !matches!(reply, Reply::Status(_)) {
            self.forget(&request);
            return to.send(reply);
        }
        let (child, take) = (self.child.clone(), self.taking_lease(&request));
        let next = move |reply| match reply {
            Reply::Lease { item, granted: false } if !self.has_seen(&request, item.cas()) => {
                self.wait(request, item.cas(), to)
            }
            reply => self.answer(&request, reply, to),
        };
        child.send(take, ReplyTo::then(next));
    }

    pub(super) fn taking_lease(&self, get: &Request) -> Request {
        Request { routed_as: get.routed_as, ttl: Ttl(self.lease_ttl as i32), ..get.sibling(Op::LeaseGet) }
    }

    /// Answers a get from the reply to its `lease-get`. Whoever is told of a miss may fill it, with
    /// the holder's token if need be: the first fill wins.
    pub(super) fn answer(&self, request: &Request, reply: Reply, to: ReplyTo) {
        let Reply::Lease { item, .. } = reply else {
            self.forget(request);
            return to.send(reply);
        };
        let lease_ends = Instant::now() + Duration::from_secs(self.lease_ttl.into());
        self.misses.borrow_mut().0.insert(asker(request), Miss { token: item.cas(), lease_ends });
        to.send(Reply::MISS);
    }

    /// Whether this client has been told of a miss under this lease, so that it may be the filler.
    pub(super) fn has_seen(&self, request: &Request, token: u64) -> bool {
        self.miss_of(request).is_some_and(|miss| miss.token == token)
    }

    #[inline]
    pub(super) fn has_missed(&self, client: u32, digest: u64) -> bool {
        let misses = &self.misses.borrow().0;
        !misses.is_empty() && misses.get(&(client, digest)).is_some()
    }

    #[inline]
    fn miss_of(&self, request: &Request) -> Option<Miss> {
        Some(&self.misses.borrow().0).filter(|misses| !misses.is_empty())?.get(&asker(request)).copied()
    }

    #[inline]
    fn forget(&self, request: &Request) -> Option<Miss> {
        let misses = &mut self.misses.borrow_mut().0;
        if misses.is_empty() { None } else { misses.remove(&asker(request)) }
    }

    fn fill(self: &Rc<Self>, request: Rc<Request>, miss: Miss, to: ReplyTo) {
        let (route, fill) = (self.clone(), Request { op: Op::LeaseSet, number: miss.token, ..(*request).clone() });
        let next = move |reply: Reply| {
            route.waiting.hurry(&request);
            if request.op == Op::Set && reply.is_not_stored() && miss.lease_ends < Instant::now() {
                // This late it may be no fill at all but news, which the cached value would hide.
                return route.child.send(request.sibling(Op::Delete), to.map(|_| reply));
            }
            to.send(reply);
        };
        self.child.send(fill, ReplyTo::then(next));
    }
}

fn asker(request: &Request) -> Asker {
    (request.origin.client, request.key.digest() ^ request.prefix.as_deref().map_or(0, xxhash_rust::xxh3::xxh3_64))
}
