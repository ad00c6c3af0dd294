//! Joins each kind of node in a plan to its route.

use std::rc::Rc;

use super::traits::{self, ServerTraits};
use super::*;
use crate::backend::{Link, Links};
use crate::config::{Node, Plan};

/// Builds every route of a plan, and returns the root.
pub(super) fn build(plan: &Plan, context: &Rc<Context>, links: &mut Links) -> Handle {
    let mut builder = Builder {
        plan,
        context,
        links: links.replace(&plan.servers),
        traits: traits::of_servers(plan),
        built: Vec::with_capacity(plan.nodes.len()),
    };
    for (index, node) in plan.nodes.iter().enumerate() {
        builder.built.push(Handle { route: builder.route(node), id: NodeId(index) });
    }
    builder.child(plan.root)
}

pub(super) struct Builder<'a> {
    pub plan: &'a Plan,
    pub context: &'a Rc<Context>,
    pub links: Vec<Rc<Link>>,
    pub traits: Vec<ServerTraits>,
    /// Children come before their parents in a plan.
    built: Vec<Handle>,
}

impl Builder<'_> {
    pub fn child(&self, id: NodeId) -> Handle {
        self.built[id.0].clone()
    }

    pub fn children(&self, ids: &[NodeId]) -> Vec<Handle> {
        ids.iter().map(|&id| self.child(id)).collect()
    }

    fn route(&self, node: &Node) -> Rc<dyn Route> {
        match node {
            &Node::Server { server, keep_routing_prefix, journal, .. } => {
                Rc::new(server::Server::new(server, keep_routing_prefix, journal, self))
            }
            Node::All(node) => Rc::new(replicating::all::All::new(node, self)),
            Node::BigValue(node) => Rc::new(rewriting::big_value::BigValue::new(node, self)),
            Node::Blackhole(node) => Rc::new(limiting::blackhole::Blackhole::new(node, self)),
            Node::DevNull => Rc::new(trying_out::terminal::Terminal::DevNull(self.context.clone())),
            Node::Error(node) => Rc::new(trying_out::terminal::Terminal::error(node)),
            Node::Failover(node) => Rc::new(failing_over::failover::Failover::new(node, self)),
            Node::Hash(node) => Rc::new(choosing::hash::Hash::new(node, self)),
            Node::KeySplit(node) => Rc::new(replicating::key_split::KeySplit::new(node, self)),
            Node::L1L2Cache(node) => Rc::new(caching::l1l2::L1L2::new(node, self)),
            Node::LatencyInjection(node) => Rc::new(trying_out::latency::LatencyInjection::new(node, self)),
            Node::Lease(node) => Rc::new(caching::lease::Lease::new(node, self)),
            Node::LoadBalancer(node) => choosing::random::load_balancer(node, self),
            Node::Logging(child) => self.child(*child).route,
            Node::Migrate(node) => Rc::new(choosing::migrate::Migrate::new(node, self)),
            Node::MissFailover(node) => Rc::new(failing_over::miss_failover::MissFailover::new(node, self)),
            Node::ModifyExptime(node) => Rc::new(rewriting::modify_exptime::ModifyExptime::new(node, self)),
            Node::ModifyKey(node) => Rc::new(rewriting::modify_key::ModifyKey::new(node, self)),
            Node::Null => Rc::new(trying_out::terminal::Terminal::Null),
            Node::OperationSelector(node) => Rc::new(choosing::operation::OperationSelector::new(node, self)),
            Node::OutstandingLimit(node) => Rc::new(limiting::outstanding::OutstandingLimit::new(node, self)),
            Node::PrefixSelector(node) => Rc::new(choosing::prefix::PrefixSelector::new(node, self)),
            Node::Random(children) => Rc::new(choosing::random::Random(self.children(children))),
            Node::RateLimit(node) => Rc::new(limiting::rate_limit::RateLimit::new(node, self)),
            Node::RemoteMarker(node) => Rc::new(caching::remote_marker::RemoteMarker::new(node, self)),
            Node::Root(node) => Rc::new(choosing::root::Root::new(node, self)),
            Node::Shadow(node) => Rc::new(trying_out::shadow::Shadow::new(node, self)),
            Node::SlowWarmUp(node) => Rc::new(limiting::slow_warm_up::SlowWarmUp::new(node, self)),
            Node::WarmUp(node) => Rc::new(caching::warm_up::WarmUp::new(node, self)),
        }
    }
}
