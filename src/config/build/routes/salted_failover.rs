//! `SaltedFailoverRoute`: a pool whose other servers stand in for the one that fails.

use super::children::over;
use super::{Builder, Fields, failover, pool};
use crate::config::{Node, NodeId};

pub fn route(builder: &mut Builder, fields: &Fields) -> Option<NodeId> {
    let hashed = pool::route(builder, fields)?;
    let pool = builder.pool(fields.get("pool")?)?;
    if pool.resize.is_some() {
        fields
            .item
            .error(r#"a pool with "resize" cannot keep keys on other servers than their owners; use a GutterRoute"#);
    }
    builder.spend(&fields.item, pool.slots.len())?;
    over(builder, fields, [&[hashed], &pool.slots[..]].concat(), Node::Null, failover::plain)
}
