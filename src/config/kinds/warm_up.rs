//! The settings of `WarmUpRoute`.

use super::kind::LATE_COPY;
use super::kind::{Answers, Kind, Routes, Traffic};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct WarmUp {
    pub cold: NodeId,
    pub warm: NodeId,
    /// The lifetime of a copy; without it, what remains of the original's.
    pub exptime: Option<u32>,
    pub hold_off: u32,
}

impl Kind for WarmUp {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        // Without `exptime` the remaining lifetime is always copied.
        fields.flag("enable_metaget", false);
        WarmUp {
            cold: routes.child(fields, "cold"),
            warm: routes.child(fields, "warm"),
            exptime: fields.optional("exptime", |item| item.seconds(0)),
            hold_off: fields.seconds("hold_off", 0, 0),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.cold, self.warm]
    }

    fn others_answer(&self) -> Answers {
        Answers::Reads
    }

    fn gap(&self, _: Traffic) -> Option<String> {
        (self.hold_off == 0).then(|| LATE_COPY.into())
    }
}
