//! `KeyParseRoute`. Outside Meta it has one effect: a `KeySplitRoute` under it leaves keys as they are.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};

struct KeyParse(Handle);

impl Blueprint for node::KeyParse {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(KeyParse(builder.child(self.child)))
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Route for KeyParse {
    fn send(self: Rc<Self>, mut request: Rc<Request>, to: ReplyTo) {
        Rc::make_mut(&mut request).is_key_parsed = true;
        self.0.send(request, to);
    }

    /// No read goes straight through a `KeySplitRoute`.
    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.0.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.0.only_hop(&Rc::new(Request { is_key_parsed: true, ..Request::clone(request) }))
    }
}
