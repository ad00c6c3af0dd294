//! `LatencyInjectionRoute`: makes a child seem slow, for trying out an application.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::Request;
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route};

/// A route above may answer for the requests that wait here, so that no client's limit covers them.
const MAX_BYTES: usize = 128 << 20;
/// About what a waiting request takes, beside its value.
const TASK_BYTES: usize = 1024;

struct LatencyInjection {
    child: Handle,
    delays: node::LatencyInjection,
    bytes: Cell<usize>,
}

impl Blueprint for node::LatencyInjection {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(LatencyInjection { child: builder.child(self.child), delays: self.clone(), bytes: Cell::new(0) })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl LatencyInjection {
    fn total(&self) -> Duration {
        let (percentiles, draw) = (&self.delays.percentiles, fastrand::f64() * 100.0);
        let drawn = percentiles.iter().find(|(percentile, _)| *percentile > draw).or(percentiles.last());
        drawn.map_or(self.delays.total, |(_, total)| *total)
    }
}

impl Route for LatencyInjection {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if self.bytes.get() > MAX_BYTES {
            return self.child.send(request, to);
        }
        let (start, size) = (Instant::now(), TASK_BYTES + request.value.len());
        self.bytes.update(|bytes| bytes + size);
        to.after(async move {
            if !self.delays.before.is_zero() {
                sleep_until(start + self.delays.before).await;
            }
            let reply = self.child.ask(request).await;
            sleep_until((Instant::now() + self.delays.after).max(start + self.total())).await;
            self.bytes.update(|bytes| bytes - size);
            reply
        });
    }

    fn sends_at_once(&self, _: &Request) -> bool {
        false
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child.only_hop(request)
    }
}
