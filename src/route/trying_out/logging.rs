//! `LoggingRoute`: only passes the request on, so its child's route takes its place.

use std::rc::Rc;

use crate::config::NodeId;
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::Route;

pub struct LoggingNode(pub NodeId);

impl Blueprint for LoggingNode {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        builder.child(self.0).route
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}
