//! `MigrateRoute`: moves keys from one child to another on a schedule.
//!
//! Deletes go to both for two intervals. During the second, keys switch one by one.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::config::node::{self, AllMode};
use crate::hash::key_hash;
use crate::protocol::{Class, Request, unix_now};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::fan_out::fan_out;

struct Migrate {
    /// From, and to.
    children: [Handle; 2],
    start: u64,
    interval: u64,
    context: Rc<Context>,
}

impl Blueprint for node::Migrate {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let children = [self.from, self.to].map(|id| builder.child(id));
        Rc::new(Migrate {
            children,
            start: self.start_time,
            interval: self.interval.into(),
            context: builder.context.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        vec![self.to]
    }
}

impl Migrate {
    fn targets(&self, request: &Request, now: u64) -> &[Handle] {
        let (from, to) = self.children.split_at(1);
        match now.checked_sub(self.start) {
            None => from,
            Some(elapsed) if elapsed >= 2 * self.interval => to,
            Some(_) if request.op.class() == Class::Delete => &self.children,
            Some(elapsed)
                if elapsed < self.interval + u64::from(key_hash(request.key.routing_part())) % self.interval =>
            {
                from
            }
            Some(_) => to,
        }
    }
}

impl Route for Migrate {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match self.targets(&request, unix_now()) {
            [child] => child.send(request, to),
            both => {
                fan_out(&self.context, AllMode::Sync, both.iter().map(|child| (child.clone(), request.clone())), to)
            }
        }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        When::Always.after_first(self.targets(request, unix_now()), request)
    }
}
