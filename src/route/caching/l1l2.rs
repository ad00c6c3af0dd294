//! `L1L2CacheRoute`: a small near cache in front of a large far one.

use std::cell::Cell;
use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::translate::{is_hidden, reply_with, revealing};
use crate::protocol::{Cause, Class, Item, Op, Reply, Request, Ttl};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::outdated;
use crate::route::parts::purge::delete_on_all;

/// Marks the item that stands in L1 for a key that L2 lacks.
const NEGATIVE_FLAG: u32 = 0x10000;

struct L1L2 {
    l1: Handle,
    l2: Handle,
    settings: node::L1L2Cache,
    negative_hits: Cell<u32>,
}

impl Blueprint for node::L1L2Cache {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(L1L2 {
            l1: builder.child(self.l1),
            l2: builder.child(self.l2),
            settings: self.clone(),
            negative_hits: Cell::new(0),
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        vec![self.l2]
    }
}

impl L1L2 {
    fn after_l1(self: Rc<Self>, request: Rc<Request>, reply: Reply, to: ReplyTo) {
        match reply.item() {
            Some(item) if is_negative(&item) => {
                self.negative_hits.update(|hits| hits + 1);
                if self.negative_hits.get() == self.settings.negative_period {
                    self.negative_hits.set(0);
                    self.refresh(&request);
                }
                to.send(Reply::MISS);
            }
            Some(item) => to.send(reply_with(&request, &reply, item)),
            None if reply.is_success() || reply.cause() == Some(Cause::Lost) => to.send(reply),
            // The fill will go to L1, so it needs L1's lease.
            None if request.op == Op::LeaseGet => {
                let to = to.map(|second| if second.is_success() { second } else { reply });
                self.read_l2(Rc::new(request.sibling(Op::Get)), None, to);
            }
            None => self.read_l2(request, None, to),
        }
    }

    /// Looks in L2 again. The client that was told of the miss is about to fill the key, so only the
    /// marker itself may be replaced.
    fn refresh(self: Rc<Self>, request: &Request) {
        let (l1, get) = (self.l1.clone(), Rc::new(request.sibling(Op::Get)));
        let next = move |reply: Reply| {
            if let Some(marker) = reply.item().filter(is_negative) {
                self.read_l2(get, Some(marker.cas()), ReplyTo::Nobody);
            }
        };
        l1.send(Request { routed_as: Op::Get, ..request.sibling(Op::Gets) }, ReplyTo::then(next));
    }

    /// Reads L2, and puts what it finds in L1: over the item with the CAS `replaced`, or else if the key is absent.
    fn read_l2(self: Rc<Self>, request: Rc<Request>, replaced: Option<u64>, to: ReplyTo) {
        let (l2, asked) = (self.l2.clone(), revealing(&request));
        let upgrade = move |reply: Reply| {
            let kept = self.worth_keeping(&request, &reply);
            let reply = reply.item().map(|item| reply_with(&request, &reply, item)).unwrap_or(reply);
            let Some((item, ttl)) = kept else { return to.send(reply) };
            let add = request.storing(Op::Add, &item, Ttl(ttl as i32));
            let copy = Rc::new(match replaced {
                Some(cas) => Request { op: Op::Cas, routed_as: Op::Set, number: cas, ..add },
                None => add,
            });
            // The client's next command on the key waits only for this reply.
            if self.l1.may_be_overtaken(&copy) {
                return self.l1.send(copy, to.map(|_| reply));
            }
            self.l1.send(copy, ReplyTo::Nobody);
            to.send(reply);
        };
        l2.send(asked, ReplyTo::then(upgrade));
    }

    /// What L1 should hold after this reply from L2, and for how long.
    fn worth_keeping(&self, request: &Request, reply: &Reply) -> Option<(Item, u32)> {
        match reply.item() {
            Some(_) if request.op == Op::Metaget || matches!(reply, Reply::Meta(meta) if is_hidden(meta)) => None,
            Some(item) => Some((item, self.settings.upgrade_ttl)),
            None if reply.is_error() || reply.is_success() || self.settings.negative_period == 0 => None,
            None => Some((Item::new("ncache", NEGATIVE_FLAG, 0), self.settings.negative_ttl)),
        }
    }
}

fn is_negative(item: &Item) -> bool {
    item.client_flags() & NEGATIVE_FLAG != 0
}

impl Route for L1L2 {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let l1 = self.l1.clone();
        match request.op.class() {
            Class::Read => l1.send(revealing(&request), ReplyTo::then(move |reply| self.after_l1(request, reply, to))),
            Class::Delete => to.after(delete_on_all(&[&l1, &self.l2], &request)),
            _ => outdated::send(self.hops(&request), to),
        }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        match request.op.class() {
            Class::Read => When::AfterMiss.after_first([&self.l1, &self.l2], request),
            Class::Delete => When::Always.after_first([&self.l1, &self.l2], request),
            _ => outdated::hops(&self.l1, [&self.l2], request),
        }
    }
}
