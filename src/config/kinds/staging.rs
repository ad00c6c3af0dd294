//! The settings of `StagingRoute`.

use super::kind::{Answers, Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct Staging {
    pub warm: NodeId,
    pub staging: NodeId,
}

impl Kind for Staging {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        Staging { warm: routes.child(fields, "warm"), staging: routes.child(fields, "staging") }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.warm, self.staging]
    }

    fn others_answer(&self) -> Answers {
        Answers::Nothing
    }
}
