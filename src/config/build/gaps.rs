//! The places in a route file that weaken the promise of no old values. `docs/reference/guarantees.md` has each.

use super::builder::Builder;
use crate::config::kinds::kind::{EARLY, Traffic};
use crate::config::node::AllMode;
use crate::config::{Node, NodeId};
use crate::protocol::Op;

impl Builder<'_> {
    pub(super) fn note_gaps(&self, root: NodeId) {
        // Whether anything gets there, and whether a change does. Parents come after their children.
        let (mut used, mut changed) = (vec![false; self.nodes.len()], vec![false; self.nodes.len()]);
        (used[root.0], changed[root.0]) = (true, true);
        let mut pools_without_journal = Vec::new();
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let (is_used, is_changed) = (used[index], changed[index]);
            let is_first_of_its_pool = match node {
                Node::Server { pool, journal: false, .. } if is_used && !pools_without_journal.contains(pool) => {
                    pools_without_journal.push(*pool);
                    true
                }
                node => !matches!(node, Node::Server { .. }),
            };
            if let Some(gap) = self.gap(node, is_changed).filter(|_| is_used && is_first_of_its_pool) {
                let origin = &self.shapes[index].origin;
                self.report.add_gap(origin.place(), &origin.trail, &gap);
            }
            node.children().iter().for_each(|child| used[child.0] |= is_used);
            changed_children(node).iter().for_each(|child| changed[child.0] |= is_changed);
        }
    }

    fn gap(&self, node: &Node, is_changed: bool) -> Option<String> {
        let traffic = match is_changed {
            false => Traffic::Reads,
            true if self.shared_journal.is_empty() => Traffic::Changes,
            true => Traffic::SharedChanges,
        };
        let is_shared = traffic == Traffic::SharedChanges;
        let gap = match node {
            // Its members will have a journal, once DNS has named them.
            Node::Server { server, .. } if !self.settings.asynclog_disabled && self.is_unresolved(*server) => {
                return None;
            }
            Node::Server { journal: false, .. } => {
                "the deletes that this pool misses are not kept, as the journal is off"
            }
            Node::All(all) if is_shared && all.mode != AllMode::Sync => EARLY,
            Node::Root(root) if is_shared && root.aliases.len() > 1 => {
                "for a key that is sent to several clusters, other sidecars hear of a missed change one server timeout later"
            }
            _ => return node.kind()?.1.gap(traffic),
        };
        Some(gap.into())
    }
}

fn changed_children(node: &Node) -> Vec<NodeId> {
    match node {
        Node::OperationSelector(selector) => {
            Op::routed().filter(|op| !op.is_read()).filter_map(|op| selector.table[op as usize]).collect()
        }
        _ => node.children(),
    }
}
