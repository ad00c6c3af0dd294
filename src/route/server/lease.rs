//! `lease-get` and `lease-set` on stock memcached.
//!
//! A lease is the placeholder that `mg` makes with `N`, and its token is the placeholder's CAS.
//! Any delete or write changes that, so the fill, an `ms` with `C`, then fails.

use std::rc::Rc;

use super::Server;
use crate::backend::ReplyTo;
use crate::metrics::Event;
use crate::protocol::translate::{from_meta, is_hidden, to_meta};
use crate::protocol::{Flags, Op, Reply, Request, Status, Ttl, unix_now};
use crate::route::leaf::DEFAULT_LEASE;

impl Server {
    pub(super) fn lease_get(self: Rc<Self>, request: &Request, to: ReplyTo) {
        if !self.has_placeholders() {
            self.leaf.link.note_lease();
        }
        // memcached's clock ticks in seconds, so a lifetime can end up to one early.
        let seconds = i64::from(if request.ttl == Ttl::FOREVER { DEFAULT_LEASE } else { request.ttl }.0) + 1;
        let ttl = Ttl::lasting(seconds, unix_now());
        let take = Rc::new(request.meta_step(Op::Mg, Flags::default().with(b'N', ttl.0).and("vfct")));
        let asked = take.clone();
        let link = self.leaf.link.clone();
        let judge = move |reply: Reply| {
            let (Reply::Meta(meta), Some(item)) = (&reply, reply.item()) else {
                return to.send(if reply.is_error() { reply } else { Reply::MISS });
            };
            if !is_hidden(meta) {
                return to.send(Reply::Hit(item));
            }
            let granted = meta.has(b'W');
            self.context.counters.count(if granted { Event::LeaseGranted } else { Event::LeaseDenied });
            let lease =
                Reply::Lease { item: item.with_cas(self.tag.flip(self.leaf.link.lease_token(item.cas()))), granted };
            if !granted || meta.number(b't').is_some_and(|left| left as i64 <= seconds) {
                return to.send(lease);
            }
            // The lease on a stale value lasts as long as the value, so that must not outlast a lease.
            let shorten = asked.meta_step(Op::Mg, Flags::default().with(b'T', ttl.0));
            self.leaf.forward(Rc::new(shorten), to.map(|_| lease));
        };
        link.send(take, ReplyTo::then(judge));
    }

    pub(super) fn lease_set(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let fill = to_meta(&Request { number: self.tag.flip(request.number), ..(*request).clone() });
        let counters = self.context.counters.clone();
        let judge = move |reply| match from_meta(&request, reply) {
            Reply::Status(Status::Exists | Status::NotFound) => {
                counters.count(Event::FillRefused);
                Reply::Status(Status::NotStored)
            }
            reply => reply,
        };
        self.leaf.forward(Rc::new(fill), to.map(judge));
    }

    /// Ends the lease of a fill that the server has no room for, so that nobody waits for it.
    pub(super) fn give_up_lease(&self, fill: &Request) {
        let flags = Flags::default().with(b'C', self.tag.flip(fill.number));
        self.leaf.link.send(Rc::new(fill.meta_step(Op::Md, flags)), ReplyTo::Nobody);
    }
}
