//! The settings of `MigrateRoute`.

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct Migrate {
    pub from: NodeId,
    pub to: NodeId,
    /// Unix seconds.
    pub start_time: u64,
    /// Seconds; at least 1.
    pub interval: u32,
}

impl Kind for Migrate {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let start_time = fields.required("start_time", |item| item.integer(0..=i64::MAX as u64));
        Migrate {
            from: routes.child(fields, "from"),
            to: routes.child(fields, "to"),
            start_time: start_time.unwrap_or(0),
            interval: fields.seconds("interval", 1, 3600),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.from, self.to]
    }
}
