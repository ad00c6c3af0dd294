//! `AllSyncRoute`, `AllAsyncRoute`, `AllInitialRoute`, `AllFastestRoute` and `AllMajorityRoute`:
//! every child gets the request.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::node::{self, AllMode};
use crate::protocol::Request;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::fan_out::fan_out;

pub struct All {
    children: Vec<Handle>,
    mode: AllMode,
    context: Rc<Context>,
}

impl All {
    pub fn new(node: &node::All, builder: &Builder) -> All {
        All { children: builder.children(&node.children), mode: node.mode, context: builder.context.clone() }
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
