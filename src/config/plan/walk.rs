//! What every node can say about itself, for code that walks a plan.

use super::node::{AllMode, FailoverKind};
use super::{Node, NodeId};

impl Node {
    /// The nodes that this one can send a request to, in the order written.
    /// A selector lists a child once, however many policies lead to it.
    pub fn children(&self) -> Vec<NodeId> {
        match self {
            Self::Server { .. } | Self::DevNull | Self::Error(_) | Self::Null => Vec::new(),
            Self::All(n) => n.children.clone(),
            Self::Failover(n) => n.children.clone(),
            Self::Hash(n) => n.children.clone(),
            Self::Listeners(n) => n.of_flags.into_iter().chain(n.named.iter().map(|each| each.1)).collect(),
            Self::LoadBalancer(n) => n.children.clone(),
            Self::Logging(child) => vec![*child],
            Self::MissFailover(n) => n.children.clone(),
            Self::ModifyExptime(n) => vec![n.child],
            Self::OperationSelector(n) => distinct(n.table.iter().flatten().copied()),
            Self::OutstandingLimit(n) => vec![n.child],
            Self::PrefixSelector(n) => distinct(n.policies.iter().map(|p| p.1).chain(n.wildcard)),
            Self::Random(children) => children.clone(),
            Self::Replica(n) => n.children.iter().map(|child| child.0).collect(),
            Self::Resize(n) => distinct(n.old.slots.iter().chain(&n.new.slots).flat_map(|slot| [slot.0, slot.1])),
            Self::ResizeReplica(n) => [n.child].into_iter().chain(n.others.iter().copied()).collect(),
            Self::Root(n) => distinct(n.aliases.iter().map(|alias| alias.1)),
            Self::Shadow(n) => {
                let targets = n.shadows.iter().map(|shadow| shadow.target);
                [n.child].into_iter().chain(targets).collect()
            }
            Self::SlowWarmUp(n) => vec![n.child, n.failover],
            _ => self.kind().map_or(Vec::new(), |(_, kind)| kind.children()),
        }
    }

    /// The route type, as a route file spells it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Server { .. } => "Server",
            Self::All(n) => match n.mode {
                AllMode::Sync => "AllSyncRoute",
                AllMode::Async => "AllAsyncRoute",
                AllMode::Initial => "AllInitialRoute",
                AllMode::Fastest => "AllFastestRoute",
                AllMode::Majority => "AllMajorityRoute",
            },
            Self::DevNull => "DevNullRoute",
            Self::Error(_) => "ErrorRoute",
            Self::Failover(n) => match n.kind {
                FailoverKind::Plain => "FailoverRoute",
                FailoverKind::WithExptime => "FailoverWithExptimeRoute",
                FailoverKind::Gutter => "GutterRoute",
                FailoverKind::Latest => "LatestRoute",
            },
            Self::Hash(n) if n.pool.is_some() => "PoolRoute",
            Self::Hash(_) => "HashRoute",
            Self::Listeners(_) => "Listeners",
            Self::LoadBalancer(_) => "LoadBalancerRoute",
            Self::Logging(_) => "LoggingRoute",
            Self::MissFailover(_) => "MissFailoverRoute",
            Self::ModifyExptime(_) => "ModifyExptimeRoute",
            Self::Null => "NullRoute",
            Self::OperationSelector(_) => "OperationSelectorRoute",
            Self::OutstandingLimit(_) => "OutstandingLimitRoute",
            Self::PrefixSelector(_) => "PrefixSelectorRoute",
            Self::Random(_) => "RandomRoute",
            Self::Replica(_) => "ReplicaRoute",
            Self::Resize(_) => "PoolRoute",
            Self::ResizeReplica(_) => "Pool",
            Self::Root(_) => "RootRoute",
            Self::Shadow(_) => "ShadowRoute",
            Self::SlowWarmUp(_) => "SlowWarmUpRoute",
            _ => self.kind().map_or("", |(name, _)| name),
        }
    }
}

fn distinct(ids: impl Iterator<Item = NodeId>) -> Vec<NodeId> {
    let ids: indexmap::IndexSet<_> = ids.collect();
    ids.into_iter().collect()
}
