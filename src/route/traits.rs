//! What the routes above a server ask of it, worked out once from the plan.

use super::leaf::ServerTraits;
use super::table;
use crate::config::{Node, Plan};

/// The traits of each of the plan's servers.
pub fn of_servers(plan: &Plan) -> Vec<ServerTraits> {
    let mut nodes = vec![ServerTraits::default(); plan.nodes.len()];
    let mut servers = vec![ServerTraits::default(); plan.servers.len()];
    // Backwards, so that each node has heard from all of its parents.
    for (index, node) in plan.nodes.iter().enumerate().rev() {
        let inherited = nodes[index];
        node.children().iter().for_each(|child| nodes[child.0].add(inherited));
        table::ask(node, |route| {
            route.stand_ins().iter().for_each(|child| nodes[child.0].stands_in = true);
            route.leaves_placeholders_in().iter().for_each(|child| nodes[child.0].placeholders = true);
            route.leaves_stale_values_in().iter().for_each(|child| nodes[child.0].stale_values = true);
        });
        if let Node::Server { server, .. } = node {
            servers[server.0].add(inherited);
        }
    }
    servers
}
