//! The settings of `LeaseRoute`.

use std::time::Duration;

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct Lease {
    pub child: NodeId,
    pub lease_ttl: u32,
    pub stale_ttl: u32,
    pub transparent: bool,
    pub wait: Duration,
}

impl Kind for Lease {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let wait = fields.optional("wait_ms", |item| item.milliseconds(0));
        Lease {
            child: routes.child(fields, "child"),
            lease_ttl: fields.seconds("lease_ttl", 1, 10),
            stale_ttl: fields.seconds("stale_ttl", 0, 0),
            transparent: fields.flag("transparent", false),
            wait: wait.unwrap_or(Duration::from_millis(200)),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }

    fn shorthand() -> Option<&'static str> {
        Some("child")
    }
}
