//! `ModifyExptimeRoute`, which comes to nothing if it would change nothing.

use super::{Builder, Fields, Routes};
use crate::config::node::{ExptimeAction, ModifyExptime};
use crate::config::{Node, NodeId};

pub fn route(builder: &mut Builder, fields: &Fields) -> Option<NodeId> {
    type Action = fn(i32) -> ExptimeAction;
    const ACTIONS: [(&str, Action); 2] = [("set", ExptimeAction::Set), ("min", ExptimeAction::Min)];
    let child = builder.child(fields, "target");
    let action = fields.optional("action", |item| item.choice("action", &ACTIONS));
    let exptime = fields.required("exptime", |item| item.integer(i32::MIN..=i32::MAX))?;
    Some(match action.unwrap_or(ExptimeAction::Set)(exptime) {
        ExptimeAction::Min(0) => child,
        action => builder.add(&fields.item, Node::ModifyExptime(ModifyExptime { child, action })),
    })
}
