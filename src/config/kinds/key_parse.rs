//! The settings of `KeyParseRoute`.

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct KeyParse {
    pub child: NodeId,
}

impl Kind for KeyParse {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        // These two pick the part of a key that Meta's buckets go by. They are checked and no more.
        fields.required("delimiter", |item| item.expect((item.string()?.len() == 1).then_some(()), "one character"));
        fields.required("num_routing_parts", |item| item.count(0));
        KeyParse { child: routes.child(fields, "target") }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }
}
