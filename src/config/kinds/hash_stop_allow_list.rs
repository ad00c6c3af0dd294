//! The settings of `HashStopAllowListRoute`.

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;
use crate::config::item::Item;

#[derive(Clone, Debug)]
pub struct HashStopAllowList {
    pub child: NodeId,
    pub prefixes: Vec<String>,
}

impl Kind for HashStopAllowList {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let prefixes = fields.optional("prefixes", |list| list.array_of(Item::key_text));
        HashStopAllowList { child: routes.child(fields, "target"), prefixes: prefixes.unwrap_or_default() }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }
}
