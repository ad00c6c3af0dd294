//! What each kind of route states about itself, before any request is sent.

use std::rc::Rc;

use super::builder::Builder;
use super::handle::Route;
use crate::config::NodeId;

/// Each route's file implements this for its node of the plan.
///
/// A wrong "no" to `has_second_step` reorders commands, and one to `stand_ins` lets a CAS match on the
/// wrong server. So neither has a default.
pub trait Blueprint {
    /// Its children have been built already.
    fn build(&self, builder: &Builder) -> Rc<dyn Route>;

    /// Whether a later command on a key could overtake an earlier one under this route.
    fn has_second_step(&self) -> bool;

    /// The children that are not a key's first home.
    fn stand_ins(&self) -> Vec<NodeId>;

    /// The children in which it leaves placeholders of leases.
    fn leaves_placeholders_in(&self) -> Vec<NodeId> {
        Vec::new()
    }

    /// The child in which it keeps deleted values as stale.
    fn leaves_stale_values_in(&self) -> Option<NodeId> {
        None
    }

    /// Whether its children share its keys or stand in for each other, and so should take items of one size.
    fn children_are_neighbours(&self) -> bool {
        false
    }

    /// Whether a path is meant to end here. Anywhere else, a request with no hop to take has no route.
    fn ends_path(&self) -> bool {
        false
    }
}
