//! `AllSyncRoute`, `AllAsyncRoute`, `AllInitialRoute`, `AllFastestRoute` and `AllMajorityRoute`:
//! every child gets the request.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::config::node::{self, AllMode};
use crate::protocol::Request;
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::fan_out::fan_out;

struct All {
    children: Vec<Handle>,
    mode: AllMode,
    context: Rc<Context>,
}

impl Blueprint for node::All {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(All { children: builder.children(&self.children), mode: self.mode, context: builder.context.clone() })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        self.children[1..].to_vec()
    }

    fn children_are_neighbours(&self) -> bool {
        true
    }
}

impl Route for All {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        fan_out(&self.context, self.mode, self.children.iter().map(|child| (child.clone(), request.clone())), to);
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        match self.mode {
            AllMode::Async => self.children.iter().map(|child| child.hop(When::Background, request)).collect(),
            AllMode::Initial => When::Background.after_first(&self.children, request),
            _ => When::Always.after_first(&self.children, request),
        }
    }
}
