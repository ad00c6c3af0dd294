//! How routes are named where a person reads them.

use super::node::ShadowKeys;
use super::{Node, NodeId, Plan};
use crate::protocol::Op;

impl Plan {
    /// A route's type, with the settings that tell it from others of that type.
    pub fn label(&self, id: NodeId) -> String {
        let name = self[id].name();
        match &self[id] {
            Node::Server { server, pool, index, .. } => {
                format!("{} (pool {}, server {index})", self[*server].address, self[*pool].name)
            }
            Node::Hash(hash) => match &hash.pool {
                Some(pool) => format!("{name} {pool} ({})", hash.hasher.name()),
                None => format!("{name} ({})", hash.hasher.name()),
            },
            Node::Resize(resize) => format!("{name} {} (resizing, step {})", resize.name, resize.step.number()),
            Node::ResizeReplica(_) => format!("{name} (resizing)"),
            Node::Failover(failover) => {
                failover.cap.map_or(name.into(), |cap| format!("{name} (fallback items last {cap} s)"))
            }
            Node::LocalCache(cache) => format!("{name} (values last {} ms)", cache.ttl.as_millis()),
            Node::Shadow(shadow) => {
                let keys = shadow.shadows.iter().map(|target| match &target.keys {
                    ShadowKeys::Range(range) => {
                        format!("{:.1}% of keys", f64::from(range.end() - range.start()) * 100.0 / f64::from(u32::MAX))
                    }
                    ShadowKeys::Exact(keys) => format!("{} listed keys", keys.len()),
                });
                format!("{name} (copies {})", keys.collect::<Vec<_>>().join(", and "))
            }
            Node::Error(error) => format!("{name} ({})", error.message),
            _ => name.into(),
        }
    }
}

impl Node {
    /// Its children, each after what selects it, if anything does. A pool's servers are left out.
    pub fn roles(&self) -> Vec<(String, NodeId)> {
        match self {
            Node::Hash(hash) if hash.pool.is_some() => Vec::new(),
            Node::Resize(_) => Vec::new(),
            Node::Root(root) if root.has_routes => {
                root.aliases.iter().map(|(alias, id)| (format!("{alias}: "), *id)).collect()
            }
            Node::PrefixSelector(selector) => {
                let policies = selector.policies.iter().map(|(prefix, id)| (format!("{prefix}*: "), *id));
                policies.chain(selector.wildcard.map(|id| ("*: ".into(), id))).collect()
            }
            Node::OperationSelector(selector) => {
                let commands =
                    |id| Op::routed().filter(move |op| selector.table[*op as usize] == Some(id)).map(Op::name);
                self.children().into_iter().map(|id| (commands(id).collect::<Vec<_>>().join(", ") + ": ", id)).collect()
            }
            _ => self.children().into_iter().map(|id| (String::new(), id)).collect(),
        }
    }
}
