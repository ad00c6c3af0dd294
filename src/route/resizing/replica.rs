//! A server in a list of replicas that is changing. What it is told of is deleted from the replicas that only
//! other sidecars read: first those that join, and later those that leave.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};
use crate::route::parts::outdated;

struct ResizeReplica {
    child: Handle,
    others: Vec<Handle>,
}

impl Blueprint for node::ResizeReplica {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(ResizeReplica { child: builder.child(self.child), others: builder.children(&self.others) })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Route for ResizeReplica {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        outdated::send(self.hops(&request), to);
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.child.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        outdated::hops(&self.child, &self.others, request)
    }
}
