//! `L1L2CacheRoute`: a small near cache in front of a large far one.

use std::cell::Cell;
use std::rc::Rc;

use super::build::Builder;
use super::purge::delete_on_all;
use super::{Handle, Hop, Route, When};
use crate::backend::ReplyTo;
use crate::config::node;
use crate::protocol::translate::{is_hidden, reply_with, revealing};
use crate::protocol::{Cause, Class, Item, Op, Reply, Request, Ttl};

/// Marks the item that stands in L1 for a key that L2 lacks.
const NEGATIVE_FLAG: u32 = 0x10000;

pub struct L1L2 {
    l1: Handle,
    l2: Handle,
    settings: node::L1L2Cache,
    negative_hits: Cell<u32>,
}

impl L1L2 {
    pub fn new(node: &node::L1L2Cache, builder: &Builder) -> L1L2 {
        L1L2 {
            l1: builder.child(node.l1),
            l2: builder.child(node.l2),
            settings: node.clone(),
            negative_hits: Cell::new(0),
        }
    }

    fn after_l1(self: Rc<Self>, request: Rc<Request>, reply: Reply, to: ReplyTo) {
        match reply.item() {
            Some(item) if item.client_flags() & NEGATIVE_FLAG != 0 => {
                self.negative_hits.update(|hits| hits + 1);
                if self.negative_hits.get() == self.settings.negative_period {
                    self.negative_hits.set(0);
                    self.read_l2(Rc::new(request.sibling(Op::Get)), Op::Set, ReplyTo::Nobody);
                }
                to.send(Reply::MISS);
            }
            Some(item) => to.send(reply_with(&request, &reply, item)),
            None if reply.is_success() || reply.cause() == Some(Cause::Lost) => to.send(reply),
            // The fill will go to L1, so it needs L1's lease.
            None if request.op == Op::LeaseGet => {
                let to = to.map(|second| if second.is_success() { second } else { reply });
                self.read_l2(Rc::new(request.sibling(Op::Get)), Op::Add, to);
            }
            None => self.read_l2(request, Op::Add, to),
        }
    }

    /// Reads L2, and puts what it finds in L1 with `store`.
    fn read_l2(self: Rc<Self>, request: Rc<Request>, store: Op, to: ReplyTo) {
        let (l2, asked) = (self.l2.clone(), revealing(&request));
        let upgrade = move |reply: Reply| {
            let keep =
                |item: &Item, ttl: u32| self.l1.send(request.storing(store, item, Ttl(ttl as i32)), ReplyTo::Nobody);
            let Some(item) = reply.item() else {
                if !reply.is_error() && !reply.is_success() && self.settings.negative_period > 0 {
                    let marker = Item::new("ncache", NEGATIVE_FLAG, 0);
                    keep(&marker, self.settings.negative_ttl);
                }
                return reply;
            };
            if request.op != Op::Metaget && !matches!(&reply, Reply::Meta(meta) if is_hidden(meta)) {
                keep(&item, self.settings.upgrade_ttl);
            }
            reply_with(&request, &reply, item)
        };
        l2.send(asked, to.map(upgrade));
    }
}

impl Route for L1L2 {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let l1 = self.l1.clone();
        match request.op.class() {
            Class::Read => l1.send(revealing(&request), ReplyTo::then(move |reply| self.after_l1(request, reply, to))),
            Class::Delete => to.after(delete_on_all(&[&l1, &self.l2], &request)),
            _ => l1.send(request, to),
        }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        match request.op.class() {
            Class::Read => When::AfterMiss.after_first([&self.l1, &self.l2], request),
            Class::Delete => When::Always.after_first([&self.l1, &self.l2], request),
            _ => self.l1.only_hop(request),
        }
    }
}
