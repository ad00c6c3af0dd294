//! `LatencyInjectionRoute`: makes a child seem slow, for trying out an application.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::build::Builder;
use super::{Handle, Hop, Route};
use crate::backend::ReplyTo;
use crate::config::node;
use crate::protocol::Request;

pub struct LatencyInjection {
    child: Handle,
    delays: node::LatencyInjection,
}

impl LatencyInjection {
    pub fn new(node: &node::LatencyInjection, builder: &Builder) -> LatencyInjection {
        LatencyInjection { child: builder.child(node.child), delays: node.clone() }
    }

    fn total(&self) -> Duration {
        let (percentiles, draw) = (&self.delays.percentiles, fastrand::f64() * 100.0);
        let drawn = percentiles.iter().find(|(percentile, _)| *percentile > draw).or(percentiles.last());
        drawn.map_or(self.delays.total, |(_, total)| *total)
    }
}

impl Route for LatencyInjection {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let start = Instant::now();
        to.after(async move {
            if !self.delays.before.is_zero() {
                sleep_until(start + self.delays.before).await;
            }
            let reply = self.child.ask(request).await;
            sleep_until((Instant::now() + self.delays.after).max(start + self.total())).await;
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
