//! Notes where each pool puts its keys, and builds the placement that is in force when that is another.

use std::sync::Arc;

use super::{Builder, Fields, Item};
use crate::config::build::builder::BuiltPool;
use crate::config::node::{Hash, Owners, Resize, ResizeReplica};
use crate::config::{Address, HashFields, InForce, Node, NodeId, Placement, PoolPlacement, ServerId, Step};

const HASH_FIELDS: [&str; 6] = ["hash_func", "salt", "weights", "tags", "key_hash", "hash_tag"];
/// The ways in which one file may place keys in one pool with `resize`.
const MAX_PLACEMENTS: usize = 16;

/// The route for a `PoolRoute` that came to `written`. `layers` puts the route's layers on some servers.
pub fn hashed(
    builder: &mut Builder,
    pool: &BuiltPool,
    hash: &Fields,
    written: NodeId,
    layers: impl Fn(&mut Builder, Vec<NodeId>) -> Option<Vec<NodeId>>,
) -> Option<NodeId> {
    if pool.resize.is_some() && hash.has("weights_rv") {
        hash.item.error(r#"a pool with "resize" cannot take its weights from a runtime variable"#);
    }
    let selector = match &builder.nodes[written.0] {
        Node::Hash(hash) => Some(hash.hasher.clone()),
        _ if pool.slots.len() <= 1 => None,
        _ => {
            if pool.resize.is_some() {
                hash.item.error(r#"a pool with "resize" needs a hash that goes by the key"#);
            }
            return Some(written);
        }
    };
    let placement = |servers| Placement { servers, hash: Some(hash_fields(hash)), selector };
    let Some((name, in_force)) = note(builder, pool, &hash.item, &pool.name, placement) else { return Some(written) };
    let mut owners = |placement: &Placement| {
        let bare = leaves(builder, pool, &hash.item, &placement.servers)?;
        let slots = layers(builder, bare.clone())?.into_iter().zip(bare).collect();
        Some(Owners { slots, selector: placement.selector.clone() })
    };
    let new = owners(&in_force.placement)?;
    let node = match (in_force.leaving, new.selector.clone()) {
        (Some((old, step)), _) => Node::Resize(Resize { name, old: owners(&old)?, new, step, skew: pool.resize?.skew }),
        (None, Some(hasher)) => {
            let children = new.slots.iter().map(|slot| slot.0).collect();
            Node::Hash(Hash { children, hasher, pool: Some(pool.name.to_string()) })
        }
        (None, None) => return Some(new.slots[0].0),
    };
    Some(builder.add(&hash.item, node))
}

/// The servers that `Pool` stands for.
pub fn replicas(builder: &mut Builder, pool: &BuiltPool, origin: &Item) -> Option<Vec<NodeId>> {
    let placement = |servers| Placement { servers, hash: None, selector: None };
    let Some((_, in_force)) = note(builder, pool, origin, &format!("{} (replicas)", pool.name), placement) else {
        return Some(pool.slots.clone());
    };
    let (read, others) = match &in_force.leaving {
        Some((old, Step::Sweeping)) => (old, Vec::new()),
        Some((old, Step::OldOwner)) => (old, in_force.placement.servers_not_in(old)),
        Some((old, _)) => (&in_force.placement, old.servers_not_in(&in_force.placement)),
        None => (&in_force.placement, Vec::new()),
    };
    let (children, others) = (leaves(builder, pool, origin, &read.servers)?, leaves(builder, pool, origin, &others)?);
    builder.spend(origin, children.len() * others.len())?;
    let wrap = |child| match others.is_empty() {
        true => child,
        false => builder.add(origin, Node::ResizeReplica(ResizeReplica { child, others: others.clone() })),
    };
    Some(children.into_iter().map(wrap).collect())
}

/// A `HashRoute` would move keys without the steps.
pub fn refuse_under_hash_route(builder: &Builder, origin: &Item, children: &[NodeId]) {
    let is_resized = |child: &NodeId| match &builder.nodes[child.0] {
        Node::Server { pool, .. } => builder.pools.get_index(pool.0).is_some_and(|(_, pool)| pool.resize.is_some()),
        _ => false,
    };
    if children.iter().any(is_resized) {
        origin.error(r#"to hash over a pool with "resize", write a PoolRoute with a "hash""#);
    }
}

fn hash_fields(hash: &Fields) -> HashFields {
    let field = |name: &&'static str| Some((name.to_string(), hash.get(name)?.json.to_serde()));
    let mut fields: HashFields = HASH_FIELDS.iter().filter_map(field).collect();
    fields.entry("hash_func").or_insert("Ch3".into());
    fields
}

/// Gives the placement's name and what is in force, unless that is the placement as written.
fn note(
    builder: &mut Builder,
    pool: &BuiltPool,
    origin: &Item,
    first_name: &str,
    placement: impl FnOnce(Vec<Address>) -> Placement,
) -> Option<(String, InForce)> {
    let Some(&Node::Server { keep_routing_prefix, .. }) = pool.slots.first().map(|slot| &builder.nodes[slot.0]) else {
        return None;
    };
    builder.spend(origin, builder.placements.len() / 64)?;
    let known = |builder: &Builder, name: &str| {
        builder.placements.iter().find(|known| known.name == name).map(|known| known.placement.clone())
    };
    if pool.servers.len() < pool.slots.len() || pool.resize.is_none() && known(builder, first_name).is_some() {
        return None;
    }
    builder.spend(origin, pool.servers.len())?;
    let placement = Arc::new(placement(pool.servers.iter().map(|id| builder.servers[id.0].address.clone()).collect()));
    let mut names =
        [first_name.to_owned()].into_iter().chain((2..=MAX_PLACEMENTS).map(|n| format!("{first_name} ({n})")));
    let Some(name) = names.find(|name| known(builder, name).is_none_or(|known| known == placement)) else {
        origin.error(format!(r#"a pool with "resize" can be hashed in at most {MAX_PLACEMENTS} ways"#));
        return None;
    };
    if known(builder, &name).is_none() {
        let (name, placement, servers) = (name.clone(), placement.clone(), pool.servers.clone());
        builder.placements.push(PoolPlacement { name, placement, resize: pool.resize, servers, keep_routing_prefix });
    }
    let in_force = builder.settings.in_force.get(&name).filter(|_| pool.resize.is_some())?;
    (in_force.leaving.is_some() || in_force.placement != placement).then(|| (name, in_force.clone()))
}

/// A server that the file does not name is spoken to as the pool's first is.
fn leaves(builder: &mut Builder, pool: &BuiltPool, origin: &Item, servers: &[Address]) -> Option<Vec<NodeId>> {
    let Node::Server { server: first, pool: id, keep_routing_prefix, .. } = builder.nodes[pool.slots.first()?.0] else {
        return None;
    };
    let leaf = |(index, address): (usize, &Address)| match pool
        .servers
        .iter()
        .position(|known| builder.servers[known.0].address == *address)
    {
        Some(slot) => pool.slots[slot],
        None => {
            let (server, _) = builder.servers.insert_full(builder.servers[first.0].at(address.clone()));
            builder.add(origin, builder.leaf(ServerId(server), id, index, keep_routing_prefix))
        }
    };
    Some(servers.iter().enumerate().map(leaf).collect())
}
