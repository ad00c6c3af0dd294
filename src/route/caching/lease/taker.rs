//! Takes leases in the name of clients, and remembers which client was told of a miss under which lease.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use crate::backend::ReplyTo;
use crate::config::node;
use crate::protocol::{Op, Reply, Request, Ttl};
use crate::route::builder::Builder;
use crate::route::handle::Handle;
use crate::route::parts::misses::{Miss, Misses};

pub struct Taker {
    pub child: Handle,
    lease_ttl: u32,
    misses: Rc<RefCell<Misses>>,
}

impl Taker {
    pub fn new(node: &node::Lease, builder: &Builder) -> Taker {
        Taker { child: builder.child(node.child), lease_ttl: node.lease_ttl, misses: builder.context.misses.clone() }
    }

    pub fn taking_lease(&self, get: &Request) -> Request {
        Request { routed_as: get.routed_as, ttl: Ttl(self.lease_ttl as i32), ..get.sibling(Op::LeaseGet) }
    }

    /// Answers a get from the reply to its `lease-get`. Whoever is told of a miss may fill it, with
    /// the holder's token if need be: the first fill wins.
    pub fn answer(&self, request: &Request, reply: Reply, to: ReplyTo) {
        let Reply::Lease { item, .. } = reply else {
            self.forget(request);
            return to.send(reply);
        };
        let lease_ends = Instant::now() + Duration::from_secs(self.lease_ttl.into());
        self.misses.borrow_mut().insert(request, Miss { token: item.cas(), lease_ends });
        to.send(Reply::MISS);
    }

    /// Whether this client has been told of a miss under this lease, so that it may be the filler.
    pub fn has_seen(&self, request: &Request, token: u64) -> bool {
        self.misses.borrow().get(request).is_some_and(|miss| miss.token == token)
    }

    #[inline]
    pub fn has_missed(&self, client: u32, digest: u64) -> bool {
        self.misses.borrow().contains(client, digest)
    }

    #[inline]
    pub fn forget(&self, request: &Request) -> Option<Miss> {
        self.misses.borrow_mut().remove(request)
    }
}
