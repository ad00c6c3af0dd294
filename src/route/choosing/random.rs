//! `RandomRoute`: chance picks the child.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::protocol::Request;
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::outdated;

pub struct RandomNode<'a>(pub &'a [NodeId]);

struct Random(Vec<Handle>);

impl Blueprint for RandomNode<'_> {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(Random(builder.children(self.0)))
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        self.0.to_vec()
    }

    fn children_are_neighbours(&self) -> bool {
        true
    }
}

impl Route for Random {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let chosen = &self.0[fastrand::usize(..self.0.len())];
        if request.op.is_read() {
            return chosen.send(request, to);
        }
        outdated::send(outdated::hops(chosen, self.0.iter().filter(|other| other.id != chosen.id), &request), to);
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.0.iter().map(|child| child.hop(When::Sometimes, request)).collect()
    }
}
