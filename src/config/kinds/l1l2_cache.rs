//! The settings of `L1L2CacheRoute`.

use super::kind::LATE_COPY;
use super::kind::{Answers, Kind, Routes, Traffic};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct L1L2Cache {
    pub l1: NodeId,
    pub l2: NodeId,
    pub upgrade_ttl: u32,
    pub negative_ttl: u32,
    /// L2 is read again on every so-manyth negative hit; 0 turns negative caching off.
    pub negative_period: u32,
}

impl Kind for L1L2Cache {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let upgrade_ttl = fields.required("upgradingL1Exptime", |item| item.seconds(0));
        let period = fields.optional("ncacheUpdatePeriod", |item| item.integer(0..=u32::MAX));
        L1L2Cache {
            l1: routes.child(fields, "l1"),
            l2: routes.child(fields, "l2"),
            upgrade_ttl: upgrade_ttl.unwrap_or(0),
            negative_ttl: fields.seconds("ncacheExptime", 0, 0),
            negative_period: period.unwrap_or(0),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.l1, self.l2]
    }

    fn others_answer(&self) -> Answers {
        Answers::Reads
    }

    fn gap(&self, _: Traffic) -> Option<String> {
        Some(LATE_COPY.into())
    }
}
