//! `OriginalClientHashRoute`: the client's IP address picks the child.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Cause, Failure, PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{FirstServer, Handle, Hop, Route, When};
use crate::route::parts::outdated;

const NO_ADDRESS: Failure = Failure::fixed(Cause::Local, "Missing IP");

struct ClientHash {
    children: Vec<Handle>,
    offset: u64,
    context: Rc<Context>,
}

impl Blueprint for node::OriginalClientHash {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(ClientHash {
            children: builder.children(&self.children),
            offset: self.offset,
            context: builder.context.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        self.children.clone()
    }

    fn children_are_neighbours(&self) -> bool {
        true
    }
}

impl ClientHash {
    fn child(&self, client: u32) -> Option<&Handle> {
        let hash = if self.children.len() == 1 { 0 } else { *self.context.address_hashes.borrow().get(&client)? };
        Some(&self.children[(hash.wrapping_add(self.offset) % self.children.len() as u64) as usize])
    }
}

impl Route for ClientHash {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let Some(chosen) = self.child(request.origin.client) else { return to.send(NO_ADDRESS.into()) };
        let others = self.children.iter().filter(|other| other.id != chosen.id);
        outdated::send(outdated::hops(chosen, others, &request), to);
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.child(client)?.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.children.iter().map(|child| child.hop(When::Sometimes, request)).collect()
    }
}
