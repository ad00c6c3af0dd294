//! The settings of `RemoteMarkerRoute`.

use super::kind::{Answers, Kind, Routes, Traffic};
use crate::config::NodeId;
use crate::config::fields::Fields;
use crate::config::item::Item;

#[derive(Clone, Debug)]
pub struct RemoteMarker {
    pub child: NodeId,
    pub markers: NodeId,
    pub primary: Option<NodeId>,
    pub marker_prefix: String,
    pub marker_ttl: u32,
}

impl Kind for RemoteMarker {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let prefix = fields.optional("marker_prefix", Item::key_text);
        RemoteMarker {
            child: routes.child(fields, "child"),
            markers: routes.child(fields, "markers"),
            primary: routes.optional_child(fields, "primary"),
            marker_prefix: prefix.unwrap_or("remote:".into()),
            marker_ttl: fields.seconds("marker_ttl", 1, 60),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        [self.child, self.markers].into_iter().chain(self.primary).collect()
    }

    fn others_answer(&self) -> Answers {
        Answers::Reads
    }

    fn gap(&self, _: Traffic) -> Option<String> {
        self.primary.map(|_| r#"changes do not reach "primary", which is read"#.into())
    }
}
