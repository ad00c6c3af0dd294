//! The settings of `KeySplitRoute`.

use super::kind::EARLY;
use super::kind::{Kind, Routes, Traffic};
use crate::config::NodeId;
use crate::config::fields::Fields;
use crate::config::item::Item;

#[derive(Clone, Debug)]
pub struct KeySplit {
    pub child: NodeId,
    pub replicas: u32,
    /// This host's replica, below `replicas`.
    pub own: u32,
    pub all_sync: bool,
    pub first_hit: bool,
}

impl Kind for KeySplit {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let replicas = fields.required("replicas", |item| item.integer(2..=1000));
        let replicas = replicas.unwrap_or(2);
        KeySplit {
            child: routes.child(fields, "destination"),
            replicas,
            own: routes.settings().host_id % replicas,
            all_sync: fields.required("all_sync", Item::boolean) == Some(true),
            first_hit: fields.flag("first_hit", false),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }

    fn gap(&self, traffic: Traffic) -> Option<String> {
        (traffic == Traffic::SharedChanges).then(|| EARLY.into())
    }
}
