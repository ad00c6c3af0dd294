//! The settings of `L1L2SizeSplitRoute`.

use super::kind::{Answers, Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct L1L2SizeSplit {
    pub l1: NodeId,
    pub l2: NodeId,
    /// The length from which a value goes to L2; with 0, none does.
    pub threshold: usize,
    /// A value whose lifetime is written as less than this stays in L1; with 0, none need.
    pub ttl_threshold: u32,
    /// The longest lifetime of a fill that L1 keeps because L2 failed.
    pub failure_ttl: u32,
    pub both_full_set: bool,
    pub retries: u32,
}

impl Kind for L1L2SizeSplit {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        L1L2SizeSplit {
            l1: routes.child(fields, "l1"),
            l2: routes.child(fields, "l2"),
            threshold: fields.required("threshold", |item| item.count(0)).unwrap_or(0),
            ttl_threshold: fields.seconds("ttl_threshold", 0, 0),
            failure_ttl: fields.seconds("failure_ttl", 0, 60),
            both_full_set: fields.flag("both_full_set", false),
            retries: fields.optional("retries", |item| item.integer(1..=10)).unwrap_or(1),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.l1, self.l2]
    }

    fn others_answer(&self) -> Answers {
        Answers::Reads
    }
}
