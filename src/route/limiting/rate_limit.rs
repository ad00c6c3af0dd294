//! `RateLimitRoute`: so many gets, sets and deletes a second. The rest go to a fallback, or nowhere.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::config::node::{self, Rate};
use crate::metrics::Event;
use crate::protocol::{Class, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::bucket::Bucket;
use crate::route::parts::outdated;

struct RateLimit {
    child: Handle,
    fallback: Option<Handle>,
    /// For reads, stores and deletes.
    limits: [Option<RefCell<Limit>>; 3],
    context: Rc<Context>,
}

struct Limit {
    bucket: Bucket,
    per_second: f64,
    filled: Instant,
}

impl Limit {
    fn new(rate: Rate, now: Instant) -> Limit {
        Limit { bucket: Bucket::new(0.0, rate.burst), per_second: rate.per_second, filled: now }
    }

    fn allows(&mut self, now: Instant) -> bool {
        let elapsed = now - std::mem::replace(&mut self.filled, now);
        self.bucket.add(elapsed.as_secs_f64() * self.per_second);
        self.bucket.take()
    }
}

impl Blueprint for node::RateLimit {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(RateLimit {
            child: builder.child(self.child),
            fallback: self.fallback.map(|id| builder.child(id)),
            limits: [self.gets, self.sets, self.deletes]
                .map(|rate| Some(RefCell::new(Limit::new(rate?, Instant::now())))),
            context: builder.context.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        self.fallback.is_some()
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        self.fallback.into_iter().collect()
    }
}

impl RateLimit {
    fn limit(&self, request: &Request) -> Option<&RefCell<Limit>> {
        match request.op.class() {
            Class::Read => self.limits[0].as_ref(),
            Class::Store => self.limits[1].as_ref(),
            Class::Delete => self.limits[2].as_ref(),
            Class::Arithmetic | Class::Touch => None,
        }
    }
}

impl Route for RateLimit {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if self.limit(&request).is_none_or(|limit| limit.borrow_mut().allows(Instant::now())) {
            return match &self.fallback {
                Some(fallback) if !request.op.is_read() => {
                    outdated::send(outdated::hops(&self.child, [fallback], &request), to)
                }
                _ => self.child.send(request, to),
            };
        }
        self.context.counters.count(Event::RateLimited);
        match &self.fallback {
            Some(fallback) => outdated::send(outdated::hops(fallback, [&self.child], &request), to),
            None => to.send(request.default_reply()),
        }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        match self.limit(request) {
            Some(_) => When::Sometimes.after_first([&self.child].into_iter().chain(&self.fallback), request),
            None => outdated::hops(&self.child, &self.fallback, request),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_limit_starts_empty_and_saves_up_to_its_burst() {
        let start = Instant::now();
        let mut limit = Limit::new(Rate { per_second: 10.0, burst: 2.0 }, start);
        assert!(!limit.allows(start));
        assert_eq!([(); 3].map(|()| limit.allows(start + Duration::from_secs(5))), [true, true, false]);
    }
}
