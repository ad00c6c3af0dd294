//! Warnings about routes that load but are unlikely to do what was meant.

use std::collections::HashMap;

use super::builder::Builder;
use crate::config::kinds::kind::Answers;
use crate::config::node::AllMode;
use crate::config::{Node, NodeId, ServerId};
use crate::protocol::Op;

/// A set of operations, one bit for each.
#[derive(Clone, Copy, Default)]
struct Operations(u32);

impl Operations {
    const NONE: Self = Self(0);
    const ALL: Self = Self(u32::MAX);

    fn of(operations: impl IntoIterator<Item = Op>) -> Self {
        Self(operations.into_iter().fold(0, |set, op| set | 1 << op as u32))
    }

    /// The names of those members that pass `test`, if there are any.
    fn names(self, test: impl Fn(Op) -> bool) -> Option<String> {
        let names: Vec<_> = Op::routed().filter(|&op| self.0 & 1 << op as u32 != 0 && test(op)).map(Op::name).collect();
        (!names.is_empty()).then(|| names.join(", "))
    }
}

impl Builder<'_> {
    /// Judges each node only by the operations whose replies it can give to a client.
    pub(super) fn lint(&self, root: NodeId) {
        let mut answered = vec![Operations::NONE; self.nodes.len()];
        answered[root.0] = Operations::ALL;
        // Parents come after their children, so going backwards meets them first.
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let operations = answered[index];
            if let Some(warning) = warning(node, operations) {
                self.shapes[index].origin.warn(warning);
            }
            for (child, passed) in answering_children(node) {
                answered[child.0].0 |= operations.0 & passed.0;
            }
        }
    }

    /// A sweep cannot tell one pool's keys from another's.
    pub(super) fn warn_of_shared_servers(&self) {
        let resized = self.pools.values().filter(|pool| pool.resize.is_some());
        let owners: HashMap<_, _> =
            resized.flat_map(|pool| pool.servers.iter().map(|id| (&self.servers[id.0].address, &pool.name))).collect();
        for pool in self.pools.values().filter(|_| !owners.is_empty()) {
            let other = |id: &ServerId| owners.get(&self.servers[id.0].address).filter(|name| ***name != pool.name);
            if let Some((other, slot)) = pool.servers.iter().find_map(other).zip(pool.slots.first()) {
                let warning = format!(
                    "a resize of the pool {other:?} would sweep away keys of {:?}, as they share a server",
                    pool.name
                );
                self.shapes[slot.0].origin.warn(warning);
            }
        }
    }
}

fn warning(node: &Node, operations: Operations) -> Option<String> {
    use Op::{Add, Append, Cas, LeaseSet, Prepend, Replace, Set};
    match node {
        Node::OperationSelector(selector) => {
            let names = operations.names(|op| selector.table[op as usize].is_none())?;
            Some(format!(r#"these commands have no route and will fail: {names}; add a "default_policy""#))
        }
        Node::All(all) if all.mode == AllMode::Async => {
            let stores = |op| matches!(op, Set | Add | Replace | Append | Prepend | Cas | LeaseSet);
            let names = operations.names(stores)?;
            Some(format!(
                "AllAsyncRoute does not wait for a reply, so clients will see NOT_STORED \
                 for every {names}; AllInitialRoute and AllFastestRoute give a real one"
            ))
        }
        Node::All(all) if all.mode != AllMode::Initial => {
            let names = operations.names(|op| matches!(op, Add | Cas))?;
            Some(format!(
                "{} sends {names} to {} replicas, which can disagree; \
                 locks and CAS need one deciding server",
                node.name(),
                all.children.len(),
            ))
        }
        _ => None,
    }
}

/// The children whose reply can become the node's own, and for which operations.
fn answering_children(node: &Node) -> Vec<(NodeId, Operations)> {
    const ALL: Operations = Operations::ALL;
    let reads = Operations::of(Op::routed().filter(|op| op.is_read()));
    let (first, others) = match node {
        Node::OperationSelector(selector) => {
            let policy = |op| Some((selector.table[op as usize]?, Operations::of([op])));
            return Op::routed().filter_map(policy).collect();
        }
        Node::All(all) if all.mode == AllMode::Async => return Vec::new(),
        Node::All(all) if all.mode == AllMode::Initial => (ALL, Operations::NONE),
        Node::Shadow(_) | Node::ResizeReplica(_) => (ALL, Operations::NONE),
        Node::SlowWarmUp(_) | Node::MissFailover(_) => (ALL, reads),
        _ => match node.kind().map_or(Answers::All, |(_, kind)| kind.others_answer()) {
            Answers::All => (ALL, ALL),
            Answers::Reads => (ALL, reads),
            Answers::Nothing => (ALL, Operations::NONE),
        },
    };
    let passed = std::iter::once(first).chain(std::iter::repeat(others));
    node.children().into_iter().zip(passed).collect()
}
