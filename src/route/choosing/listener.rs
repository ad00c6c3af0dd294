//! The top of a file with `listeners`: the address that a client connected to picks its route.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Cause, Failure, Origin, PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};

const NO_ROUTE: Failure = Failure::fixed(Cause::NoRoute, "the route file has no route for this listener");

/// By the listener's number.
struct Listeners(Vec<Option<Handle>>);

impl Blueprint for node::Listeners {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let routes = [self.of_flags].into_iter().chain(self.named.iter().map(|(_, route)| Some(*route)));
        Rc::new(Listeners(routes.map(|route| Some(builder.child(route?))).collect()))
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Listeners {
    #[inline]
    fn child(&self, client: u32) -> Option<&Handle> {
        self.0.get(Origin::listener_of(client))?.as_ref()
    }
}

impl Route for Listeners {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match self.child(request.origin.client) {
            Some(child) => child.send(request, to),
            None => to.send(NO_ROUTE.into()),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.child(client)?.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child(request.origin.client).map_or(Vec::new(), |child| child.only_hop(request))
    }
}
