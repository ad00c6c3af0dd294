//! Routes that change a request's key, lifetime or value on its way.

use super::{Builder, Fields, Item};
use crate::config::node::{BigValue, ExptimeAction, KeySplit, ModifyExptime, ModifyKey};
use crate::config::{Node, NodeId, RoutingPrefix};

pub fn key(builder: &mut Builder, fields: &Fields) -> Node {
    let text = |name| fields.optional(name, Item::key_text);
    let (replace_prefix, in_place) = (text("replace_key_prefix"), fields.flag("modify_inplace", false));
    if in_place && replace_prefix.is_some() {
        (fields.item).error(r#""modify_inplace" cannot go with "replace_key_prefix""#);
    }
    Node::ModifyKey(ModifyKey {
        child: builder.child(fields, "target"),
        routing_prefix: fields.optional("set_routing_prefix", routing_prefix),
        ensure_prefix: text("ensure_key_prefix").unwrap_or_default(),
        replace_prefix,
        in_place,
        suffix: text("set_key_suffix").unwrap_or_default(),
    })
}

fn routing_prefix(item: &Item) -> Option<String> {
    let text = item.key_text()?;
    if text.is_empty() {
        return Some(text);
    }
    let prefix = text.parse::<RoutingPrefix>().map_err(|why| item.error(why));
    Some(prefix.ok()?.to_string())
}

pub fn exptime(builder: &mut Builder, fields: &Fields) -> Option<NodeId> {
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

pub fn key_split(builder: &mut Builder, fields: &Fields) -> Node {
    let replicas = fields.required("replicas", |item| item.integer(2..=1000));
    let replicas = replicas.unwrap_or(2);
    Node::KeySplit(KeySplit {
        child: builder.child(fields, "destination"),
        replicas,
        own: builder.settings.host_id % replicas,
        all_sync: fields.required("all_sync", Item::boolean) == Some(true),
        first_hit: fields.flag("first_hit", false),
    })
}

pub fn big_value(builder: &mut Builder, fields: &Fields) -> Node {
    let size = |name, least| fields.required(name, |item| item.count(least)).unwrap_or(1);
    Node::BigValue(BigValue {
        child: builder.child(fields, "target"),
        threshold: size("split_threshold", 1),
        batch_size: size("batch_size", 0),
        hide_reply_flag: fields.flag("hide_reply_flag", false),
    })
}
