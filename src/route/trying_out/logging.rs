//! `LoggingRoute`: only passes the request on, as in mcrouter's own binary.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::protocol::{PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};

pub struct LoggingNode(pub NodeId);

struct Logging(Handle);

impl Blueprint for LoggingNode {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(Logging(builder.child(self.0)))
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Route for Logging {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.0.send(request, to);
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.0.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.0.only_hop(request)
    }
}
