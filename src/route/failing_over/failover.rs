//! Ask the first child; on a failure ask the next.
//!
//! This is `FailoverRoute` and `LatestRoute`, and, with a cap on the lifetime of what the later
//! children store, `GutterRoute` and `FailoverWithExptimeRoute`.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::gutter::{self, Gutter};
use super::order::{Order, is_known_to_be_out, kind_of};
use crate::backend::ReplyTo;
use crate::config::node::{self, FailoverErrors, FailoverKind};
use crate::config::{ErrorSet, NodeId};
use crate::hash::Selector;
use crate::metrics::Event;
use crate::protocol::{Cause, Class, PlainRead, Reply, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{FirstServer, Handle, Hop, Route, When};
use crate::route::parts::bucket::Bucket;
use crate::route::parts::outdated;
use crate::route::parts::purge::{best_delete, outright, purge_sparing};

pub struct Failover {
    children: Vec<Handle>,
    order: Order,
    errors: FailoverErrors,
    /// The bucket, and what each request adds to it.
    limit: Option<(RefCell<Bucket>, f64)>,
    gutter: Option<Gutter>,
    context: Rc<Context>,
}

impl Blueprint for node::Failover {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(Failover::new(self, builder))
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        if self.kind == FailoverKind::Latest { self.children.clone() } else { self.children[1..].to_vec() }
    }

    fn children_are_neighbours(&self) -> bool {
        true
    }
}

impl Failover {
    fn new(node: &node::Failover, builder: &Builder) -> Failover {
        let gutter = node.cap.map(|cap| Gutter::declare(cap, builder));
        let order = Order::new(&node.policy, node.children.len());
        let bucket = |limit: node::FailoverLimit| {
            (RefCell::new(Bucket::new(limit.burst.min(limit.rate * 1e6), limit.burst)), limit.rate)
        };
        let (children, context) = (builder.children(&node.children), builder.context.clone());
        Failover { children, order, errors: node.errors, limit: node.limit.map(bucket), gutter, context }
    }

    pub fn hashed(children: &[NodeId], tries: Arc<[Selector]>, builder: &Builder) -> Failover {
        let all = ErrorSet::FAILOVER;
        let errors = FailoverErrors { gets: all, updates: all, deletes: all };
        let (children, context) = (builder.children(children), builder.context.clone());
        Failover { children, order: Order::Hashed(tries), errors, limit: None, gutter: None, context }
    }

    #[inline]
    fn first(&self, routing_key: &[u8]) -> &Handle {
        &self.children[self.order.first(routing_key)]
    }

    /// Every child that could ever answer for the key, the first choice first.
    fn homes(&self, request: &Rc<Request>) -> SmallVec<[&Handle; 8]> {
        self.order.homes(&self.children, request).iter().map(|&child| &self.children[child]).collect()
    }

    /// A delete must reach every child that a later read might.
    fn deletes_everywhere(&self, request: &Request) -> bool {
        request.op.class() == Class::Delete && !request.is_conditional() && self.errors.gets != ErrorSet::default()
    }

    #[inline]
    fn fails_over(&self, request: &Request, reply: &Reply) -> bool {
        let kind = match reply {
            // The server is up, so its lock or counter is still the real one.
            Reply::Failed(failure) if failure.cause == Cause::Declined && !request.only_looks() => return false,
            Reply::Failed(failure) => kind_of(failure.cause),
            Reply::Owed => return true,
            _ => return false,
        };
        let errors = match request.op.class() {
            Class::Read => self.errors.gets,
            Class::Store => self.errors.updates,
            Class::Delete => self.errors.deletes,
            Class::Arithmetic | Class::Touch => ErrorSet::FAILOVER,
        };
        kind.is_some_and(|kind| errors.contains(kind))
    }

    fn within_limit(&self, reply: &Reply) -> bool {
        is_known_to_be_out(reply) || self.limit.as_ref().is_none_or(|(bucket, _)| bucket.borrow_mut().take())
    }

    /// Whether the gutter may hold a copy that this request has outdated.
    #[inline]
    fn outdates_gutter(&self, request: &Request) -> bool {
        !request.op.is_read() && self.gutter.is_some() && self.context.servers.journal.gutter.is_open()
    }

    /// Whether later children, where nothing caps lifetimes, may hold a copy from any earlier outage.
    #[inline]
    fn outdates_others(&self, request: &Request, reply: &Reply) -> bool {
        self.gutter.is_none() && self.errors.gets != ErrorSet::default() && outdated::has_outdated(request, reply)
    }

    fn delete(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        // What a delete leaves behind could stay beyond the cap.
        let later = if self.gutter.is_some() { outright(&request) } else { request.clone() };
        let requests = std::iter::once(&request).chain(std::iter::repeat(&later));
        let replies =
            self.homes(&request).iter().zip(requests).map(|(child, request)| child.ask(request.clone())).collect();
        to.after(best_delete(replies, move |reply| !self.fails_over(&request, reply)));
    }

    /// Everything after the first child's reply.
    async fn carry_on(&self, request: Rc<Request>, mut reply: Reply) -> Result<Reply, Reply> {
        let mut tries = self.order.tries(&self.children, &request);
        let mut failed = 0;
        if self.fails_over(&request, &reply) {
            let diverted = self.divert(&request).await?;
            let mut errors = 0;
            while self.fails_over(&request, &reply) {
                self.order.narrow(&mut tries, (failed + 1, &reply), &mut errors, &self.children, &request);
                let Some(&next) = tries.get(failed + 1) else {
                    self.context.counters.count(Event::FailoverFailed);
                    break;
                };
                if !self.within_limit(&reply) {
                    self.context.counters.count(Event::FailoverLimited);
                    break;
                }
                failed += 1;
                reply = self.children[next].ask(diverted.clone()).await;
                self.note_try(next, &request, &reply);
            }
        }
        if request.op.is_read() {
            return Ok(reply);
        }

        // Even `NOT_STORED` from a stand-in tells the client that no old value is left, and so does a refused set.
        let settled = reply.is_success()
            || request.op.writes_value() && !reply.is_error()
            || request.replaces_value() && reply.is_declined();
        let clear_gutter = self.outdates_gutter(&request);
        let missed = (0..self.children.len()).filter(|child| match tries.iter().position(|tried| tried == child) {
            Some(place) if place < failed => settled || place > 0 && clear_gutter,
            // A gutter that timed out may run the write at any later time.
            Some(place) if place == failed => {
                place > 0
                    && clear_gutter
                    && reply.cause().is_some_and(|cause| !matches!(cause, Cause::Down | Cause::Declined))
            }
            _ => settled && clear_gutter,
        });
        if settled && failed > 0 {
            self.context.counters.count(Event::MissedWrite);
        }
        let taken = &self.children[tries[failed]];
        purge_sparing(Some(taken), missed.map(|child| &self.children[child]), &request).await?;
        if self.outdates_others(&request, &reply) {
            let is_untried = |home: &&Handle| tries[..=failed].iter().all(|&tried| self.children[tried].id != home.id);
            outdated::remove(&outdated::hops(taken, self.homes(&request).into_iter().filter(is_untried), &request))
                .await?;
        }
        Ok(reply)
    }

    /// The request as the later children get it.
    async fn divert(&self, request: &Request) -> Result<Rc<Request>, Reply> {
        let mut diverted = Request { diverted: true, ..request.clone() };
        if let Some(gutter) = self.gutter {
            gutter.cap_lifetimes(&mut diverted);
            gutter.open(request, &self.context).await?;
        }
        Ok(Rc::new(diverted))
    }

    fn note_try(&self, child: usize, request: &Request, reply: &Reply) {
        self.context.counters.count(Event::Failover);
        if self.gutter.is_some() {
            gutter::count(&self.context, request, reply);
        }
        self.order.note_reply(child, reply);
    }
}

impl Route for Failover {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if let Some((bucket, rate)) = &self.limit {
            bucket.borrow_mut().add(*rate);
        }
        if self.deletes_everywhere(&request) {
            return self.delete(request, to);
        }
        let (route, asked) = (self.clone(), request.clone());
        let next = move |reply| {
            if !route.fails_over(&asked, &reply)
                && !route.outdates_gutter(&asked)
                && !route.outdates_others(&asked, &reply)
            {
                return to.send(reply);
            }
            to.after(async move { route.carry_on(asked, reply).await.unwrap_or_else(|error| error) });
        };
        self.first(request.key.routing_part()).send(request, ReplyTo::then(next));
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        // Every request adds to the limit on failovers.
        if self.limit.is_some() { None } else { self.first(read.key).route.first_server(read, client) }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        let when = if self.deletes_everywhere(request) { When::Always } else { When::AfterFailure };
        when.after_first(self.homes(request), request)
    }
}
