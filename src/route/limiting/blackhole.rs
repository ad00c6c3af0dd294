//! `BlackholeRoute`: diverts the requests that match its rules.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::config::node::{self, Condition, Rule};
use crate::protocol::{Class, Op, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route};

struct Blackhole {
    child: Handle,
    blackhole: Handle,
    rules: Vec<Rule>,
}

impl Blueprint for node::Blackhole {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(Blackhole {
            child: builder.child(self.child),
            blackhole: builder.child(self.blackhole),
            rules: self.rules.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Blackhole {
    fn child(&self, request: &Request) -> &Handle {
        if self.rules.iter().all(|rule| holds(rule, request)) { &self.blackhole } else { &self.child }
    }
}

/// A rule about a field that the request lacks holds.
fn holds(rule: &Rule, request: &Request) -> bool {
    let class = request.op.class();
    let (flags, ttl) = request.stored_as();
    let number = |conditions, field: i64| any(conditions, |value| *value == field);
    match rule {
        Rule::Key(conditions) => {
            let prefix = request.prefix.as_deref().unwrap_or_default();
            any(conditions, |key| key.as_bytes().strip_prefix(prefix) == Some(&request.key))
        }
        Rule::Flags(conditions) if class == Class::Store => number(conditions, flags.into()),
        Rule::Exptime(conditions) if request.op.is_gat() || !matches!(class, Class::Read | Class::Arithmetic) => {
            number(conditions, ttl.0.into())
        }
        Rule::Delta(conditions) if request.op == Op::Ma => {
            number(conditions, request.meta.unsigned(b'D').unwrap_or(1) as i64)
        }
        Rule::Delta(conditions) if class == Class::Arithmetic => number(conditions, request.number as i64),
        _ => true,
    }
}

fn any<T>(conditions: &[Condition<T>], equals: impl Fn(&T) -> bool) -> bool {
    conditions.iter().any(|condition| match condition {
        Condition::Equals(value) => equals(value),
        Condition::NotEquals(value) => !equals(value),
    })
}

impl Route for Blackhole {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.child(&request).send(request, to);
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child(request).only_hop(request)
    }
}
