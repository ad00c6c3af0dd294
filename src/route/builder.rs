//! What a route is built from: the plan, the worker's links, and the routes below it.

use std::rc::Rc;

use super::context::Context;
use super::handle::{Handle, Route};
use super::leaf::ServerTraits;
use crate::backend::Link;
use crate::config::{NodeId, Plan};

pub struct Builder<'a> {
    pub plan: &'a Plan,
    pub context: &'a Rc<Context>,
    pub links: Vec<Rc<Link>>,
    pub traits: Vec<ServerTraits>,
    pub reserves_keys: bool,
    /// Children come before their parents in a plan.
    built: Vec<Handle>,
}

impl<'a> Builder<'a> {
    pub fn new(plan: &'a Plan, context: &'a Rc<Context>, links: Vec<Rc<Link>>, traits: Vec<ServerTraits>) -> Self {
        Builder {
            plan,
            context,
            links,
            traits,
            reserves_keys: plan.reserves_keys(),
            built: Vec::with_capacity(plan.nodes.len()),
        }
    }

    /// Takes the route of the plan's next node.
    pub fn push(&mut self, route: Rc<dyn Route>) {
        self.built.push(Handle { route, id: NodeId(self.built.len()) });
    }

    pub fn child(&self, id: NodeId) -> Handle {
        self.built[id.0].clone()
    }

    pub fn children(&self, ids: &[NodeId]) -> Vec<Handle> {
        ids.iter().map(|&id| self.child(id)).collect()
    }
}
