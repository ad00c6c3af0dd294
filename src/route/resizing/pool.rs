//! A `PoolRoute` between two placements. A key with one owner in both goes there as ever.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::future::ready;

use super::lock::Lock;
use super::moving::Moving;
use super::owner::Owner;
use crate::backend::ReplyTo;
use crate::config::{NodeId, Step, node};
use crate::hash::Selector;
use crate::protocol::{Cause, Class, Failure, Op, PlainRead, Reply, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Copies, FirstServer, Hop, Route, When};
use crate::route::parts::effect::{self, changes};
use crate::route::parts::hold_off::{self, Source};
use crate::route::parts::purge::{best_delete, outright, purge, unrecorded};

const TOO_EARLY: Failure = Failure::fixed(Cause::Local, "the pool is not in step 2");

struct Resize {
    /// The old placement, and the new.
    placements: [(Vec<Owner>, Option<Arc<Selector>>); 2],
    step: Step,
    skew: Duration,
    context: Rc<Context>,
}

impl Blueprint for node::Resize {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let placements = [&self.old, &self.new].map(|owners| (Owner::all(owners, builder), owners.selector.clone()));
        Rc::new(Resize { placements, step: self.step, skew: self.skew, context: builder.context.clone() })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }

    fn leaves_placeholders_in(&self) -> Vec<NodeId> {
        self.old.slots.iter().chain(&self.new.slots).map(|slot| slot.1).collect()
    }

    fn children_are_neighbours(&self) -> bool {
        true
    }
}

impl Resize {
    /// The old owner, and the new.
    fn owners(&self, routing_key: &[u8]) -> [&Owner; 2] {
        self.placements.each_ref().map(|(owners, hash)| &owners[hash.as_ref().map_or(0, |hash| hash.pick(routing_key))])
    }

    /// Whether a key's item passes from one owner to the other in this step, or in a neighbouring sidecar's.
    fn passes_items(&self, [old, new]: [&Owner; 2]) -> bool {
        matches!(self.step, Step::OldOwner | Step::Copying) && old.link.can_copy() && new.link.can_copy()
    }

    /// The owner that has the command to itself, if the other has no part in it.
    fn only_owner<'a>(&self, owners @ [old, new]: [&'a Owner; 2], changes: bool) -> Option<&'a Owner> {
        match self.step {
            _ if old.id == new.id => Some(new),
            // Nobody reads the new owner yet, and one that was named by mistake must not run up debts.
            Step::Sweeping if !new.link.is_up() => Some(old),
            _ if changes || self.passes_items(owners) => None,
            Step::Sweeping | Step::OldOwner => Some(old),
            Step::Copying | Step::NewOwner => Some(new),
        }
    }

    /// Whether the old owner has left the pool and takes no connections, so that its items are lost.
    fn is_gone(&self, old: &Owner) -> bool {
        old.link.is_unreachable() && self.placements[1].0.iter().all(|owner| owner.id != old.id)
    }

    fn moving<'a>(&'a self, request: &'a Rc<Request>) -> Moving<'a> {
        let [old, new] = self.owners(request.key.routing_part());
        Moving { old, new, request, is_copying: self.step == Step::Copying, context: &self.context }
    }

    async fn send_to_both(&self, request: Rc<Request>) -> Result<Reply, Reply> {
        let (moving, owners @ [old, new]) = (self.moving(&request), self.owners(request.key.routing_part()));
        if request.op.class() == Class::Delete && !request.is_conditional() {
            // A delete is never turned away, so without the lock it goes on all the same.
            let _lock = if self.passes_items(owners) { Lock::take(&new.link, &request).await.ok() } else { None };
            let delete = outright(&request);
            let replies = [self.delete_old(owners, delete.clone()).await, new.route.ask(delete).await];
            return Ok(best_delete(replies.map(ready).into(), Reply::is_success).await);
        }
        if self.passes_items(owners) {
            let outcome = match request.op {
                Op::LeaseSet => Ok(moving.fill().await),
                _ if effect::takes_lease(&request) => moving.take_lease().await,
                _ if !changes(&request) => Ok(moving.read(&request).await),
                _ => moving.change(&request).await,
            };
            // An `Err` has changed nothing that a set would not replace.
            let can_do_without_old = request.is_plain_set() && new.link.is_up() || self.is_gone(old);
            if !(outcome.is_err() && moving.is_copying && can_do_without_old) {
                return outcome;
            }
        }
        if self.step >= Step::Copying {
            unrecorded([&self.delete_old(owners, Rc::new(request.sibling_delete())).await])?;
            return Ok(new.route.ask(request).await);
        }
        let reply = old.route.ask(request.clone()).await;
        purge([&new.route], &request).await.map(|()| reply)
    }

    /// The first half of a change that reaches both.
    async fn delete_old(&self, [old, new]: [&Owner; 2], delete: Rc<Request>) -> Reply {
        let reply = old.route.ask(delete.clone()).await;
        match self.step {
            _ if reply != Reply::Owed => {}
            // A marker that outlived the resize would keep the key's item from moving here in the next.
            Step::NewOwner => hold_off::put_until_copying_ends(&new.link, &delete.key, 2 * self.skew),
            _ => hold_off::put(&new.link, &delete.key, Source::Owed),
        }
        reply
    }
}

impl Route for Resize {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match self.only_owner(self.owners(request.key.routing_part()), changes(&request)) {
            Some(owner) => owner.route.send(request, to),
            None => to.after(async move { self.send_to_both(request).await.unwrap_or_else(|error| error) }),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.only_owner(self.owners(read.key), false)?.route.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        let owners @ [old, new] = self.owners(request.key.routing_part());
        if let Some(owner) = self.only_owner(owners, changes(request)) {
            return owner.route.only_hop(request);
        }
        let times = match (request.op.is_read(), self.step >= Step::Copying) {
            (true, true) => return When::AfterMiss.after_first([&new.route, &old.route], request),
            (true, false) => [When::Always, When::AfterMiss],
            (false, true) => [When::Outdated, When::Always],
            (false, false) => [When::Always, When::Outdated],
        };
        vec![old.route.hop(times[0], request), new.route.hop(times[1], request)]
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        self.only_owner(self.owners(request.key.routing_part()), changes(request)).is_some()
    }

    fn copies(&self) -> Copies {
        Copies::FromTheFirst
    }

    fn carry_over(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        to.after(async move {
            let owners @ [old, new] = self.owners(request.key.routing_part());
            match self.step {
                Step::Copying if old.id == new.id || !self.passes_items(owners) => Reply::MISS,
                Step::Copying => self.moving(&request).carry_over().await.err().unwrap_or(Reply::MISS),
                _ => TOO_EARLY.into(),
            }
        });
    }
}
