//! What the settings of a route type say about themselves.

use crate::config::fields::Fields;
use crate::config::{NodeId, Settings};

pub const LATE_COPY: &str = "a copy on its way from the second child can land after another client's delete";
pub const EARLY: &str =
    "it answers before every child has, so other sidecars hear of a missed change one server timeout later";

pub trait Kind {
    /// After a mistake, which `fields` reports, any value will do.
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self
    where
        Self: Sized;

    /// The field that `rest` is in `"Type|rest"`, if the type can be written so.
    fn shorthand() -> Option<&'static str>
    where
        Self: Sized,
    {
        None
    }

    /// In the order written.
    fn children(&self) -> Vec<NodeId>;

    /// The commands for which the reply of a child after the first can be the client's.
    fn others_answer(&self) -> Answers {
        Answers::All
    }

    /// How it weakens the promise of no old values, if it does.
    fn gap(&self, _: Traffic) -> Option<String> {
        None
    }
}

/// Builds the routes in a route's fields.
pub trait Routes {
    fn child(&mut self, fields: &Fields, name: &'static str) -> NodeId;

    fn optional_child(&mut self, fields: &Fields, name: &'static str) -> Option<NodeId>;

    /// A `NullRoute` if the field is left out.
    fn child_or_null(&mut self, fields: &Fields, name: &'static str) -> NodeId;

    /// Those in `children`, or a `NullRoute` if there are none.
    fn children(&mut self, fields: &Fields) -> Vec<NodeId>;

    fn settings(&self) -> &Settings;
}

#[derive(Clone, Copy)]
pub enum Answers {
    All,
    Reads,
    Nothing,
}

/// What can reach a route.
#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Reads,
    Changes,
    /// Changes, in a file with a shared journal.
    SharedChanges,
}
