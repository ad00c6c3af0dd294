//! `ReplicaRoute`, and the names by which all sidecars know its replicas.

use std::collections::{HashMap, HashSet};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Builder, Fields};
use crate::config::node::Replica;
use crate::config::{Node, NodeId};

pub fn route(builder: &mut Builder, fields: &Fields, children: Vec<NodeId>) -> Option<NodeId> {
    let prefers_nearest =
        fields.optional("prefer", |item| item.choice("preference", &[("nearest", true), ("first", false)]));
    let (pools, servers): (Vec<_>, Vec<_>) = children.iter().map(|&child| first_server(builder, child)).unzip();
    // A pool keeps its name when its servers change.
    let names = if pools.iter().collect::<HashSet<_>>().len() == pools.len() { pools } else { servers };
    let mut seen = HashMap::new();
    let hashes = names.iter().map(|name| {
        let repeats = *seen.entry(name).and_modify(|repeats| *repeats += 1).or_insert(0);
        xxh3_64_with_seed(name.as_bytes(), repeats)
    });
    let children = children.into_iter().zip(hashes).collect();
    let replica =
        Replica { children, prefers_nearest: prefers_nearest.unwrap_or(true), refill: fields.flag("refill", true) };
    Some(builder.add(&fields.item, Node::Replica(replica)))
}

/// The pool and the address of the first server under a route.
fn first_server(builder: &Builder, mut id: NodeId) -> (String, String) {
    loop {
        if let Node::Server { server, pool, .. } = &builder.nodes[id.0] {
            let pool = builder.pools.get_index(pool.0).map(|(name, _)| name.to_string());
            return (pool.unwrap_or_default(), builder.servers[server.0].address.to_string());
        }
        let Some(&first) = builder.nodes[id.0].children().first() else { return Default::default() };
        id = first;
    }
}
