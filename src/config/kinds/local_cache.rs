//! The settings of `LocalCacheRoute`.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::kind::{Kind, Routes, Traffic};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct LocalCache {
    pub child: NodeId,
    /// At least a millisecond.
    pub ttl: Duration,
    pub max_bytes: usize,
    /// No other node of any plan has it.
    pub serial: u64,
}

impl Kind for LocalCache {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        LocalCache {
            child: routes.child(fields, "child"),
            ttl: fields.optional("ttl_ms", |item| item.milliseconds(1)).unwrap_or(Duration::from_secs(1)),
            max_bytes: fields.optional("max_mb", |item| item.integer(1..=1_usize << 20)).unwrap_or(32) << 20,
            serial: SERIAL.fetch_add(1, Ordering::Relaxed),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }

    fn shorthand() -> Option<&'static str> {
        Some("child")
    }

    fn gap(&self, _: Traffic) -> Option<String> {
        Some(format!("a change through another sidecar is seen up to {} ms late", self.ttl.as_millis()))
    }
}
