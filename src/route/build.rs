//! Joins each kind of node in a plan to its route.

use std::rc::Rc;

use super::builder::Builder;
use super::context::Context;
use super::handle::{Handle, Route};
use super::{caching, choosing, failing_over, limiting, replicating, rewriting, server, traits, trying_out};
use crate::backend::Links;
use crate::config::{Node, Plan};

/// Builds every route of a plan, and returns the root.
pub(super) fn build(plan: &Plan, context: &Rc<Context>, links: &mut Links) -> Handle {
    let mut builder = Builder::new(plan, context, links.replace(&plan.servers), traits::of_servers(plan));
    for node in &plan.nodes {
        builder.push(route(node, &builder));
    }
    builder.child(plan.root)
}

fn route(node: &Node, builder: &Builder) -> Rc<dyn Route> {
    match node {
        &Node::Server { server, keep_routing_prefix, journal, .. } => {
            Rc::new(server::Server::new(server, keep_routing_prefix, journal, builder))
        }
        Node::All(node) => Rc::new(replicating::all::All::new(node, builder)),
        Node::BigValue(node) => Rc::new(rewriting::big_value::BigValue::new(node, builder)),
        Node::Blackhole(node) => Rc::new(limiting::blackhole::Blackhole::new(node, builder)),
        Node::DevNull => Rc::new(trying_out::terminal::Terminal::DevNull(builder.context.clone())),
        Node::Error(node) => Rc::new(trying_out::terminal::Terminal::error(node)),
        Node::Failover(node) => Rc::new(failing_over::failover::Failover::new(node, builder)),
        Node::Hash(node) => Rc::new(choosing::hash::Hash::new(node, builder)),
        Node::KeySplit(node) => Rc::new(replicating::key_split::KeySplit::new(node, builder)),
        Node::L1L2Cache(node) => Rc::new(caching::l1l2::L1L2::new(node, builder)),
        Node::LatencyInjection(node) => Rc::new(trying_out::latency::LatencyInjection::new(node, builder)),
        Node::Lease(node) => Rc::new(caching::lease::Lease::new(node, builder)),
        Node::LoadBalancer(node) => choosing::random::load_balancer(node, builder),
        Node::Logging(child) => builder.child(*child).route,
        Node::Migrate(node) => Rc::new(choosing::migrate::Migrate::new(node, builder)),
        Node::MissFailover(node) => Rc::new(failing_over::miss_failover::MissFailover::new(node, builder)),
        Node::ModifyExptime(node) => Rc::new(rewriting::modify_exptime::ModifyExptime::new(node, builder)),
        Node::ModifyKey(node) => Rc::new(rewriting::modify_key::ModifyKey::new(node, builder)),
        Node::Null => Rc::new(trying_out::terminal::Terminal::Null),
        Node::OperationSelector(node) => Rc::new(choosing::operation::OperationSelector::new(node, builder)),
        Node::OutstandingLimit(node) => Rc::new(limiting::outstanding::OutstandingLimit::new(node, builder)),
        Node::PrefixSelector(node) => Rc::new(choosing::prefix::PrefixSelector::new(node, builder)),
        Node::Random(children) => Rc::new(choosing::random::Random(builder.children(children))),
        Node::RateLimit(node) => Rc::new(limiting::rate_limit::RateLimit::new(node, builder)),
        Node::RemoteMarker(node) => Rc::new(caching::remote_marker::RemoteMarker::new(node, builder)),
        Node::Root(node) => Rc::new(choosing::root::Root::new(node, builder)),
        Node::Shadow(node) => Rc::new(trying_out::shadow::Shadow::new(node, builder)),
        Node::SlowWarmUp(node) => Rc::new(limiting::slow_warm_up::SlowWarmUp::new(node, builder)),
        Node::WarmUp(node) => Rc::new(caching::warm_up::WarmUp::new(node, builder)),
    }
}
