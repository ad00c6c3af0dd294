//! `PoolRoute` and `HashRoute`: the key picks one child.
//!
//! A failed child's keys are never spread over the others, where a hot one would take them down in turn.

use std::rc::Rc;
use std::sync::Arc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::hash::Selector;
use crate::protocol::{PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};

struct Hash {
    children: Vec<Handle>,
    selector: Arc<Selector>,
}

impl Blueprint for node::Hash {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(Hash { children: builder.children(&self.children), selector: self.hasher.clone() })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }

    fn children_are_neighbours(&self) -> bool {
        true
    }
}

impl Hash {
    #[inline]
    fn child(&self, request: &Request) -> &Handle {
        &self.children[self.selector.pick(request.key.routing_part())]
    }
}

impl Route for Hash {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.child(&request).send(request, to);
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.children[self.selector.pick(read.key)].route.first_server(read, client)
    }

    fn hashes_to(&self, request: &Request) -> Option<usize> {
        Some(self.selector.pick(request.key.routing_part()))
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child(request).only_hop(request)
    }
}
