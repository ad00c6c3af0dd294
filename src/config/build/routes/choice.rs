//! Routes that choose among children that all hold the same data.

use super::hash_fields::salt;
use super::{Builder, Fields};
use crate::config::node::{Balance, LoadBalancer};
use crate::config::{Node, NodeId};
use crate::hash::{self, Function, Selector};

pub fn random(builder: &mut Builder, fields: &Fields, children: Vec<NodeId>) -> Option<NodeId> {
    Some(builder.add(&fields.item, Node::Random(children)))
}

pub fn host_id(builder: &mut Builder, fields: &Fields, children: Vec<NodeId>) -> Option<NodeId> {
    let own = hash::host_child(builder.settings.host_id, &salt(fields), children.len());
    Some(children[own])
}

/// memcached reports no load, so every weight is 1 and the weighted hash is plain Ch3.
pub fn load_balancer(b: &mut Builder, fields: &Fields, children: Vec<NodeId>) -> Option<NodeId> {
    const IS_RANDOM: [(&str, bool); 2] = [("weighted-hashing", false), ("two-random-choices", true)];
    fields.optional("load_ttl_ms", |item| item.count(0));
    fields.accept(&["default_server_load_percent"]);
    let salt = salt(fields);
    let tries = fields.optional("failover_count", |item| item.count(0));
    let tries = tries.unwrap_or(1).clamp(1, children.len());
    b.spend(&fields.item, tries.saturating_mul(1 + salt.len() / 32))?;
    let selector = |done: usize| {
        let children = children.len() - done;
        let salt = match done {
            0 => salt.to_string(),
            _ => format!("{salt}{}", tries - done),
        };
        Selector::new(Function::Ch3 { children }, &salt)
    };
    let algorithm = match fields.optional("algorithm", |a| a.choice("algorithm", &IS_RANDOM)) {
        Some(true) => Balance::TwoRandomChoices,
        _ => Balance::Hashing((0..tries).map(selector).collect()),
    };
    let node = Node::LoadBalancer(LoadBalancer { children, algorithm });
    Some(b.add(&fields.item, node))
}
