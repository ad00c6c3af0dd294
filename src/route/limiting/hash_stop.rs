//! `HashStopAllowListRoute`: only keys with a listed prefix may have a hash stop, `|#|`.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Cause, Failure, PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};

/// In mcrouter's spelling, which clients may look for.
const REFUSAL: Failure = Failure::fixed(Cause::Local, "Hash stop not permited");

struct AllowList {
    child: Handle,
    prefixes: Vec<String>,
}

impl Blueprint for node::HashStopAllowList {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(AllowList { child: builder.child(self.child), prefixes: self.prefixes.clone() })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl AllowList {
    fn allows(&self, Request { key, .. }: &Request) -> bool {
        key.routing_part().len() == key.len() || self.prefixes.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
    }
}

impl Route for AllowList {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if self.allows(&request) { self.child.send(request, to) } else { to.send(REFUSAL.into()) }
    }

    /// The key of a plain read has no hash stop.
    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.child.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        if self.allows(request) { self.child.only_hop(request) } else { Vec::new() }
    }
}
