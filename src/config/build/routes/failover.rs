//! Routes that try one child after another.

use super::children::over;
use super::failover_policy::error_set;
use super::hash_fields::{ch3_weights, salt};
use super::{Builder, Fields, Item, Routes, failover_policy};
use crate::config::node::{Failover, FailoverErrors, FailoverKind, FailoverLimit, FailoverPolicy, MissFailover};
use crate::config::{ErrorSet, Node, NodeId};
use crate::hash;

pub fn plain(builder: &mut Builder, fields: &Fields, children: Vec<NodeId>) -> Option<NodeId> {
    let node = failover(builder, fields, children, FailoverKind::Plain, None);
    Some(builder.add(&fields.item, node))
}

pub fn with_exptime(builder: &mut Builder, fields: &Fields) -> Option<NodeId> {
    let mut children = vec![builder.child(fields, "normal")];
    children.extend(fields.get("failover").into_iter().flat_map(|list| builder.list(list)));
    let cap = fields.optional("failover_exptime", |item| item.integer(i32::MIN..=i32::MAX));
    let cap = u32::try_from(cap.unwrap_or(60)).ok().filter(|&cap| cap > 0);
    over(builder, fields, children, Node::Null, |b, _, children| {
        let node = failover(b, fields, children, FailoverKind::WithExptime, cap);
        Some(b.add(&fields.item, node))
    })
}

pub fn gutter(builder: &mut Builder, fields: &Fields) -> Node {
    let children = ["child", "gutter"].map(|name| builder.child(fields, name));
    let ttl = fields.optional("ttl", |item| item.seconds(1)).unwrap_or(10);
    failover(builder, fields, children.into(), FailoverKind::Gutter, Some(ttl))
}

pub fn latest(builder: &mut Builder, fields: &Fields, children: Vec<NodeId>) -> Option<NodeId> {
    if fields.flag("thread_local_failover", false) {
        let note = r#""thread_local_failover" is ignored: all workers use the host's order"#;
        fields.item.warn(note);
    }
    let count = fields.optional("failover_count", |item| item.count(1));
    let weights = fields.optional("weights", |list| ch3_weights(builder, list, children.len()));
    let weights = weights.unwrap_or(vec![1.0; children.len()]);
    let salt = salt(fields);
    let order = hash::host_order(builder.settings.host_id, &salt, &weights);
    let picked = order.take(count.unwrap_or(5)).map(|i| children[i]).collect();
    over(builder, fields, picked, Node::Null, |b, _, picked| {
        let node = failover(b, fields, picked, FailoverKind::Latest, None);
        Some(b.add(&fields.item, node))
    })
}

pub fn on_miss(builder: &mut Builder, fields: &Fields, children: Vec<NodeId>) -> Option<NodeId> {
    let node =
        Node::MissFailover(MissFailover { children, return_best_on_error: fields.flag("return_best_on_error", false) });
    Some(builder.add(&fields.item, node))
}

fn failover(
    builder: &mut Builder,
    fields: &Fields,
    children: Vec<NodeId>,
    kind: FailoverKind,
    cap: Option<u32>,
) -> Node {
    // It marks a request in a way that only Meta's own protocols can carry.
    fields.flag("failover_tag", false);
    if fields.flag("enable_lease_pairing", false) {
        fields.required("name", Item::string);
    }
    let errors = fields.optional("failover_errors", errors);
    let policy =
        fields.optional("failover_policy", |item| failover_policy::read(builder, fields, item, children.len()));
    Node::Failover(Failover {
        children,
        cap,
        errors: errors.unwrap_or(same_for_all(ErrorSet::FAILOVER)),
        limit: fields.optional("failover_limit", limit),
        policy: policy.unwrap_or(FailoverPolicy::InOrder),
        kind,
    })
}

fn same_for_all(set: ErrorSet) -> FailoverErrors {
    FailoverErrors { gets: set, updates: set, deletes: set }
}

fn errors(item: &Item) -> Option<FailoverErrors> {
    if item.json.as_object().is_none() {
        return error_set(item).map(same_for_all);
    }
    Fields::read(item, |fields| {
        let class = |name| (fields.optional(name, error_set)).unwrap_or(ErrorSet::FAILOVER);
        Some(FailoverErrors { gets: class("gets"), updates: class("updates"), deletes: class("deletes") })
    })
}

fn limit(item: &Item) -> Option<FailoverLimit> {
    Fields::read(item, |fields| {
        let burst = fields.optional("burst", Item::number).unwrap_or(1000.0);
        Some(FailoverLimit { rate: fields.required("rate", Item::number)?.clamp(0.0, 1.0), burst: burst.max(1.0) })
    })
}
