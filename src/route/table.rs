//! Joins each kind of node in a plan to its route.

use super::blueprint::Blueprint;
use super::choosing::random::RandomNode;
use super::server::ServerNode;
use super::trying_out::logging::LoggingNode;
use super::trying_out::terminal::TerminalNode;
use crate::config::{Node, with_kinds};

macro_rules! table {
    ($($file:ident::$kind:ident,)*) => {
        /// Puts a question to a node's blueprint. That is the node's settings, or a wrapper made here where
        /// those have no type of their own.
        pub fn ask<T>(node: &Node, question: impl FnOnce(&dyn Blueprint) -> T) -> T {
            let blueprint: &dyn Blueprint = match node {
                &Node::Server { server, keep_routing_prefix, journal, .. } => {
                    &ServerNode { server, keep_routing_prefix, journal }
                }
                Node::All(node) => node,
                Node::DevNull => &TerminalNode::DevNull,
                Node::Error(node) => &TerminalNode::Error(node),
                Node::Failover(node) => node,
                Node::Hash(node) => node,
                Node::Listeners(node) => node,
                Node::LoadBalancer(node) => node,
                Node::Logging(child) => &LoggingNode(*child),
                Node::MissFailover(node) => node,
                Node::ModifyExptime(node) => node,
                Node::Null => &TerminalNode::Null,
                Node::OperationSelector(node) => node,
                Node::OutstandingLimit(node) => node,
                Node::PrefixSelector(node) => node,
                Node::Random(children) => &RandomNode(children),
                Node::Replica(node) => node,
                Node::Resize(node) => node,
                Node::ResizeReplica(node) => node,
                Node::Root(node) => node,
                Node::Shadow(node) => node,
                Node::SlowWarmUp(node) => node,
                $(Node::$kind(node) => node,)*
            };
            question(blueprint)
        }
    };
}
with_kinds!(table);
