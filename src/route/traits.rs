//! What the routes above a server ask of it, worked out once from the plan.

use super::leaf::ServerTraits;
use crate::config::node::{Balance, FailoverKind};
use crate::config::{Node, NodeId, Plan};

/// The traits of each of the plan's servers.
pub fn of_servers(plan: &Plan) -> Vec<ServerTraits> {
    let mut nodes = vec![ServerTraits::default(); plan.nodes.len()];
    let mut servers = vec![ServerTraits::default(); plan.servers.len()];
    // Backwards, so that each node has heard from all of its parents.
    for (index, node) in plan.nodes.iter().enumerate().rev() {
        let inherited = nodes[index];
        node.children().iter().for_each(|child| nodes[child.0].add(inherited));
        stand_ins(node).iter().for_each(|child| nodes[child.0].stands_in = true);
        match node {
            Node::Server { server, .. } => servers[server.0].add(inherited),
            Node::Lease(lease) => {
                nodes[lease.child.0].placeholders = true;
                nodes[lease.child.0].stale_values |= lease.stale_ttl > 0;
            }
            Node::WarmUp(warm_up) => nodes[warm_up.cold.0].placeholders |= warm_up.hold_off > 0,
            _ => {}
        }
    }
    servers
}

/// The children that are not a key's first home.
fn stand_ins(node: &Node) -> Vec<NodeId> {
    match node {
        Node::Random(children) => children.clone(),
        Node::Failover(failover) if failover.kind == FailoverKind::Latest => failover.children.clone(),
        Node::LoadBalancer(balancer) => match &balancer.algorithm {
            Balance::Hashing(tries) if tries.len() == 1 => Vec::new(),
            _ => balancer.children.clone(),
        },
        Node::RemoteMarker(marker) => marker.primary.into_iter().collect(),
        Node::All(_)
        | Node::Failover(_)
        | Node::L1L2Cache(_)
        | Node::Migrate(_)
        | Node::MissFailover(_)
        | Node::RateLimit(_)
        | Node::Shadow(_)
        | Node::SlowWarmUp(_)
        | Node::WarmUp(_) => node.children().split_off(1),
        Node::BigValue(_)
        | Node::Blackhole(_)
        | Node::DevNull
        | Node::Error(_)
        | Node::Hash(_)
        | Node::KeySplit(_)
        | Node::LatencyInjection(_)
        | Node::Lease(_)
        | Node::Logging(_)
        | Node::ModifyExptime(_)
        | Node::ModifyKey(_)
        | Node::Null
        | Node::OperationSelector(_)
        | Node::OutstandingLimit(_)
        | Node::PrefixSelector(_)
        | Node::Root(_)
        | Node::Server { .. } => Vec::new(),
    }
}

/// Whether a later command on a key could overtake an earlier one under this route.
pub fn has_second_step(node: &Node) -> bool {
    match node {
        Node::Root(root) => root.aliases.len() > 1,
        // Its line keeps order, but a reload starts a new line beside the old one.
        Node::OutstandingLimit(_) => true,
        Node::All(_)
        | Node::BigValue(_)
        | Node::Failover(_)
        | Node::KeySplit(_)
        | Node::L1L2Cache(_)
        | Node::LatencyInjection(_)
        | Node::Lease(_)
        | Node::LoadBalancer(_)
        | Node::MissFailover(_)
        | Node::RemoteMarker(_)
        | Node::WarmUp(_) => true,
        Node::Blackhole(_)
        | Node::DevNull
        | Node::Error(_)
        | Node::Hash(_)
        | Node::Logging(_)
        | Node::Migrate(_)
        | Node::ModifyExptime(_)
        | Node::ModifyKey(_)
        | Node::Null
        | Node::OperationSelector(_)
        | Node::PrefixSelector(_)
        | Node::Random(_)
        | Node::RateLimit(_)
        | Node::Server { .. }
        | Node::Shadow(_)
        | Node::SlowWarmUp(_) => false,
    }
}
