//! `OperationSelectorRoute` and `RoutingGroupRoute`: the command picks the child.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Cause, Failure, Op, PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};

struct OperationSelector {
    children: [Option<Handle>; Op::ALL.len()],
}

impl Blueprint for node::OperationSelector {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(OperationSelector { children: self.table.map(|child| child.map(|id| builder.child(id))) })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl OperationSelector {
    fn child(&self, request: &Request) -> Option<&Handle> {
        self.children[request.routed_as as usize].as_ref()
    }
}

impl Route for OperationSelector {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let Some(child) = self.child(&request) else {
            let name = request.routed_as.name();
            let message = format!("no route for {name}: add \"{name}\" to operation_policies, or a default_policy");
            return to.send(Failure::new(Cause::NoRoute, message).into());
        };
        child.send(request, to);
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.children[read.op.text_equivalent() as usize].as_ref()?.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child(request).map_or_else(Vec::new, |child| child.only_hop(request))
    }
}
