//! A pool's `slow_warmup`: while a server's hit rate is low, most of its reads go elsewhere.

use std::cell::Cell;
use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::metrics::Outcome;
use crate::protocol::Request;
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::outdated;

struct SlowWarmUp {
    child: Handle,
    failover: Handle,
    settings: node::SlowWarmUp,
    hits: Cell<u64>,
    misses: Cell<u64>,
    cold: Cell<bool>,
}

impl Blueprint for node::SlowWarmUp {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let (child, failover) = (builder.child(self.child), builder.child(self.failover));
        Rc::new(SlowWarmUp {
            child,
            failover,
            settings: self.clone(),
            hits: Cell::new(0),
            misses: Cell::new(0),
            cold: Cell::new(false),
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        vec![self.failover]
    }
}

impl SlowWarmUp {
    fn spares_server(&self) -> bool {
        let node::SlowWarmUp { enable_threshold, disable_threshold, start, step, min_requests, .. } = self.settings;
        let requests = self.hits.get() + self.misses.get();
        let hit_rate = if requests < min_requests { 1.0 } else { self.hits.get() as f64 / requests as f64 };
        self.cold.update(|cold| hit_rate < if cold { disable_threshold } else { enable_threshold });
        self.cold.get() && fastrand::f64() >= start + step * hit_rate
    }
}

impl Route for SlowWarmUp {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if request.op.is_read() && self.spares_server() {
            return self.failover.send(request, to);
        }
        let (route, op) = (self.clone(), request.op);
        let count = move |reply| {
            match Outcome::of(op, &reply) {
                Ok(Outcome::Found | Outcome::Deleted | Outcome::Touched) => route.hits.update(|hits| hits + 1),
                Ok(Outcome::NotFound) => route.misses.update(|misses| misses + 1),
                _ => {}
            }
            reply
        };
        match op.is_read() {
            true => self.child.send(request, to.map(count)),
            false => outdated::send(self.hops(&request), to.map(count)),
        }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        match request.op.is_read() {
            true => When::Sometimes.after_first([&self.child, &self.failover], request),
            false => outdated::hops(&self.child, [&self.failover], request),
        }
    }
}
