//! A route's `children`, and what the route comes to with fewer than two.

use super::{Builder, Fields};
use crate::config::{Node, NodeId};

pub type OverChildren = fn(&mut Builder, &Fields, Vec<NodeId>) -> Option<NodeId>;

pub fn children(builder: &mut Builder, fields: &Fields) -> Vec<NodeId> {
    let children = fields.get("children").map(|list| builder.list(list));
    children.unwrap_or_else(|| {
        (fields.item).warn(r#"this route has no "children", so it reaches no server"#);
        Vec::new()
    })
}

/// A route over one child is that child, and over none it is `if_empty`. mcrouter
/// then reads no other field, so here a mistake in one is only a warning.
pub fn over(
    builder: &mut Builder,
    fields: &Fields,
    children: Vec<NodeId>,
    if_empty: Node,
    build: impl FnOnce(&mut Builder, &Fields, Vec<NodeId>) -> Option<NodeId>,
) -> Option<NodeId> {
    let only = match children[..] {
        [] => builder.add(&fields.item, if_empty),
        [only] => only,
        _ => return build(builder, fields, children),
    };
    let checkpoint = builder.checkpoint();
    build(builder, fields, vec![only]);
    builder.roll_back(&checkpoint, "ignored until the route has two children");
    Some(only)
}
