//! Routes that move or guard cached data: warming, two levels, migration, leases, markers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::{Builder, Fields, Item};
use crate::config::Node;
use crate::config::node::{L1L2Cache, Lease, LocalCache, Migrate, RemoteMarker, WarmUp};

fn seconds(fields: &Fields, name: &'static str, least: u32, default: u32) -> u32 {
    (fields.optional(name, |item| item.seconds(least))).unwrap_or(default)
}

pub fn warm_up(builder: &mut Builder, fields: &Fields) -> Node {
    // Without `exptime` the remaining lifetime is always copied.
    fields.flag("enable_metaget", false);
    Node::WarmUp(WarmUp {
        cold: builder.child(fields, "cold"),
        warm: builder.child(fields, "warm"),
        exptime: fields.optional("exptime", |item| item.seconds(0)),
        hold_off: seconds(fields, "hold_off", 0, 0),
    })
}

pub fn l1_l2(builder: &mut Builder, fields: &Fields) -> Node {
    let upgrade_ttl = fields.required("upgradingL1Exptime", |item| item.seconds(0));
    let period = fields.optional("ncacheUpdatePeriod", |item| item.integer(0..=u32::MAX));
    Node::L1L2Cache(L1L2Cache {
        l1: builder.child(fields, "l1"),
        l2: builder.child(fields, "l2"),
        upgrade_ttl: upgrade_ttl.unwrap_or(0),
        negative_ttl: seconds(fields, "ncacheExptime", 0, 0),
        negative_period: period.unwrap_or(0),
    })
}

pub fn local(builder: &mut Builder, fields: &Fields) -> Node {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    Node::LocalCache(LocalCache {
        child: builder.child(fields, "child"),
        ttl: fields.optional("ttl_ms", |item| item.milliseconds(1)).unwrap_or(Duration::from_secs(1)),
        max_bytes: fields.optional("max_mb", |item| item.integer(1..=1_usize << 20)).unwrap_or(32) << 20,
        serial: SERIAL.fetch_add(1, Ordering::Relaxed),
    })
}

pub fn migrate(builder: &mut Builder, fields: &Fields) -> Node {
    let start_time = fields.required("start_time", |item| item.integer(0..=i64::MAX as u64));
    Node::Migrate(Migrate {
        from: builder.child(fields, "from"),
        to: builder.child(fields, "to"),
        start_time: start_time.unwrap_or(0),
        interval: seconds(fields, "interval", 1, 3600),
    })
}

pub fn lease(builder: &mut Builder, fields: &Fields) -> Node {
    let wait = fields.optional("wait_ms", |item| item.milliseconds(0));
    Node::Lease(Lease {
        child: builder.child(fields, "child"),
        lease_ttl: seconds(fields, "lease_ttl", 1, 10),
        stale_ttl: seconds(fields, "stale_ttl", 0, 0),
        transparent: fields.flag("transparent", false),
        wait: wait.unwrap_or(Duration::from_millis(200)),
    })
}

pub fn remote_marker(builder: &mut Builder, fields: &Fields) -> Node {
    let prefix = fields.optional("marker_prefix", Item::key_text);
    Node::RemoteMarker(RemoteMarker {
        child: builder.child(fields, "child"),
        markers: builder.child(fields, "markers"),
        primary: builder.optional_child(fields, "primary"),
        marker_prefix: prefix.unwrap_or("remote:".into()),
        marker_ttl: seconds(fields, "marker_ttl", 1, 60),
    })
}
