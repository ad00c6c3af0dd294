//! `KeySplitRoute`: spreads a hot key over copies, of which each host uses one.

use std::rc::Rc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::config::node::{self, AllMode};
use crate::protocol::{Key, Op, Reply, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::fan_out::fan_out;
use crate::route::parts::outdated;

struct KeySplit {
    child: Handle,
    split: node::KeySplit,
    context: Rc<Context>,
}

impl Blueprint for node::KeySplit {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(KeySplit { child: builder.child(self.child), split: self.clone(), context: builder.context.clone() })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl KeySplit {
    fn takes_first_hit(&self, request: &Request) -> bool {
        self.split.first_hit && matches!(request.routed_as, Op::Get | Op::LeaseGet | Op::LeaseSet)
    }

    /// The request for each copy that it goes to, this host's first.
    fn copies(&self, request: &Rc<Request>) -> Vec<Rc<Request>> {
        if request.is_key_parsed {
            return vec![request.clone()];
        }
        let node::KeySplit { own, replicas, all_sync, .. } = self.split;
        let to_all = self.takes_first_hit(request)
            || request.routed_as == Op::Delete
            || request.routed_as == Op::Set && all_sync;
        let others = (0..if to_all { replicas } else { 0 }).filter(|&replica| replica != own);
        [own].into_iter().chain(others).map(|replica| copy(request, replica)).collect()
    }
}

fn copy(request: &Rc<Request>, replica: u32) -> Rc<Request> {
    if replica == 0 {
        return request.clone();
    }
    let (routing, rest) = request.key.split_at(request.key.routing_part().len());
    let mut copy = request.with_key(Key::joined(&[routing, format!("::{replica}").as_bytes(), rest]));
    // mcrouter drops the routing prefix here, and keys must be where it put them.
    copy.prefix.take_if(|_| !rest.is_empty());
    Rc::new(copy)
}

impl Route for KeySplit {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match &self.copies(&request)[..] {
            [_] if outdated::can_outdate(&request) => outdated::send(self.hops(&request), to),
            [own] => self.child.send(own.clone(), to),
            all if self.takes_first_hit(&request) => {
                let mut replies: FuturesUnordered<_> = all.iter().map(|copy| self.child.ask(copy.clone())).collect();
                to.after(async move {
                    let mut last = Reply::MISS;
                    while !last.is_success()
                        && let Some(reply) = replies.next().await
                    {
                        last = reply;
                    }
                    last
                });
            }
            all => {
                fan_out(&self.context, AllMode::Initial, all.iter().map(|copy| (self.child.clone(), copy.clone())), to)
            }
        }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        let others = if self.takes_first_hit(request) { When::Always } else { When::Background };
        let hop = |(index, copy)| self.child.hop(if index == 0 { When::Always } else { others }, copy);
        let mut hops: Vec<Hop> = self.copies(request).iter().enumerate().map(hop).collect();
        if hops.len() == 1 && !request.is_key_parsed && outdated::can_outdate(request) {
            let others = (0..self.split.replicas).filter(|&replica| replica != self.split.own);
            hops.extend(others.map(|replica| self.child.hop(When::Outdated, &copy(request, replica))));
        }
        hops
    }
}
