//! `LoadBalancerRoute`, which has no load to go by: memcached reports none.

use std::rc::Rc;

use super::random::RandomNode;
use crate::config::NodeId;
use crate::config::node::{self, Balance};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::failing_over::failover::Failover;
use crate::route::handle::Route;

impl Blueprint for node::LoadBalancer {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        match (&self.algorithm, &self.children[..]) {
            (Balance::Hashing(tries), children) => Rc::new(Failover::hashed(children, tries.clone(), builder)),
            // Of two, mcrouter always picks the second, so that is where the keys are.
            (Balance::TwoRandomChoices, &[_, second]) => RandomNode(&[second]).build(builder),
            (Balance::TwoRandomChoices, children) => RandomNode(children).build(builder),
        }
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        match &self.algorithm {
            Balance::Hashing(tries) if tries.len() == 1 => Vec::new(),
            _ => self.children.clone(),
        }
    }

    fn children_are_neighbours(&self) -> bool {
        true
    }
}
