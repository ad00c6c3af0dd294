//! The settings of `BigValueRoute`.

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct BigValue {
    pub child: NodeId,
    /// In bytes; at least 1.
    pub threshold: usize,
    /// Chunks in flight at once; 0 is the most allowed.
    pub batch_size: usize,
    pub hide_reply_flag: bool,
}

impl Kind for BigValue {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let size = |name, least| fields.required(name, |item| item.count(least)).unwrap_or(1);
        BigValue {
            child: routes.child(fields, "target"),
            threshold: size("split_threshold", 1),
            batch_size: size("batch_size", 0),
            hide_reply_flag: fields.flag("hide_reply_flag", false),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }
}
