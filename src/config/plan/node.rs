//! The kinds of node in a plan, and the settings of those that several route types are built from.
//!
//! mcrouter's many route types come down to these few. Lifetimes are seconds as
//! memcached reads them. A list of `children` is never empty.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::{ErrorKind, ErrorSet, NodeId, PoolId, RoutingPrefix, ServerId, Step};
use crate::config::kinds::kind::Kind;
use crate::config::with_kinds;
use crate::hash::{Ranking, Selector};
use crate::protocol::Op;

macro_rules! nodes {
    ($($file:ident::$kind:ident,)*) => {
        $(pub use crate::config::kinds::$file::*;)*

        #[derive(Clone, Debug)]
        pub enum Node {
            Server {
                server: ServerId,
                pool: PoolId,
                /// The slot in the pool.
                index: usize,
                keep_routing_prefix: bool,
                /// Whether a delete that the server misses is owed to it.
                journal: bool,
            },
            All(All),
            DevNull,
            Error(Error),
            Failover(Failover),
            Hash(Hash),
            Listeners(Listeners),
            LoadBalancer(LoadBalancer),
            Logging(NodeId),
            MissFailover(MissFailover),
            ModifyExptime(ModifyExptime),
            Null,
            OperationSelector(OperationSelector),
            OutstandingLimit(OutstandingLimit),
            PrefixSelector(PrefixSelector),
            Random(Vec<NodeId>),
            Replica(Replica),
            Resize(Resize),
            ResizeReplica(ResizeReplica),
            Root(Root),
            Shadow(Shadow),
            SlowWarmUp(SlowWarmUp),
            $($kind($kind),)*
        }

        impl Node {
            /// Its name and its settings, if it is one of the [`kinds`](crate::config::kinds).
            pub(in crate::config) fn kind(&self) -> Option<(&'static str, &dyn Kind)> {
                match self {
                    $(Node::$kind(kind) => Some((concat!(stringify!($kind), "Route"), kind)),)*
                    _ => None,
                }
            }
        }
    };
}
with_kinds!(nodes);

#[derive(Clone, Debug)]
pub struct All {
    pub children: Vec<NodeId>,
    pub mode: AllMode,
}

/// Which reply an [`All`] gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllMode {
    Sync,
    Async,
    Initial,
    Fastest,
    Majority,
}

#[derive(Clone, Debug)]
pub struct Error {
    pub kind: ErrorKind,
    /// The text after `SERVER_ERROR`. It holds no control characters.
    pub message: String,
}

#[derive(Clone, Debug)]
pub struct Failover {
    /// At least two.
    pub children: Vec<NodeId>,
    /// The longest lifetime on every child after the first; at least 1.
    pub cap: Option<u32>,
    pub errors: FailoverErrors,
    pub limit: Option<FailoverLimit>,
    pub policy: FailoverPolicy,
    pub kind: FailoverKind,
}

/// The errors that fail over. Arithmetic and `touch` always use [`ErrorSet::FAILOVER`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FailoverErrors {
    pub gets: ErrorSet,
    pub updates: ErrorSet,
    pub deletes: ErrorSet,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FailoverLimit {
    /// Tokens gained for each request, from 0 to 1.
    pub rate: f64,
    /// At least 1.
    pub burst: f64,
}

#[derive(Clone, Debug)]
pub enum FailoverPolicy {
    InOrder,
    /// `max_tries` counts the first child, and is from 1 to the number of children.
    LeastFailures {
        max_tries: usize,
    },
    ByKey(Arc<KeyOrder>),
}

/// An order of the later children that follows from the key.
#[derive(Debug)]
pub struct KeyOrder {
    pub ranking: Ranking,
    /// Whether the later children are the servers of the first one's pool, so that one of them has been tried.
    pub passes_over_owner: bool,
    /// Both count the first child.
    pub max_tries: usize,
    pub max_errors: usize,
    pub uncounted: ErrorSet,
    /// By the server's address. Once one of a domain is out, the others are passed over.
    pub failure_domains: HashMap<String, String>,
}

/// The route type that a [`Failover`] was written as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverKind {
    Plain,
    WithExptime,
    Gutter,
    Latest,
}

#[derive(Clone, Debug)]
pub struct Hash {
    pub children: Vec<NodeId>,
    pub hasher: Arc<Selector>,
    /// The pool's name, for a `PoolRoute`.
    pub pool: Option<String>,
}

/// The top of a plan whose file has `listeners`.
#[derive(Clone, Debug)]
pub struct Listeners {
    pub of_flags: Option<NodeId>,
    /// As in [`Plan::listeners`](super::Plan::listeners).
    pub named: Vec<(String, NodeId)>,
}

#[derive(Clone, Debug)]
pub struct LoadBalancer {
    pub children: Vec<NodeId>,
    pub algorithm: Balance,
}

#[derive(Clone, Debug)]
pub enum Balance {
    /// One selector for each try. Try `t` picks among `children.len() - t`
    /// slots, the last child having taken the slot of each one that failed.
    Hashing(Arc<[Selector]>),
    TwoRandomChoices,
}

#[derive(Clone, Debug)]
pub struct MissFailover {
    pub children: Vec<NodeId>,
    pub return_best_on_error: bool,
}

#[derive(Clone, Debug)]
pub struct ModifyExptime {
    pub child: NodeId,
    pub action: ExptimeAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExptimeAction {
    Set(i32),
    /// Never 0.
    Min(i32),
}

#[derive(Clone, Debug)]
pub struct OperationSelector {
    /// Indexed by `operation as usize`, with the default and the fallbacks filled in.
    pub table: Box<[Option<NodeId>; Op::ALL.len()]>,
}

#[derive(Clone, Debug)]
pub struct OutstandingLimit {
    pub child: NodeId,
    /// At least 1.
    pub limit: usize,
}

#[derive(Clone, Debug)]
pub struct PrefixSelector {
    /// Sorted by prefix, so the last one that matches is the longest.
    pub policies: Vec<(String, NodeId)>,
    pub wildcard: Option<NodeId>,
}

#[derive(Clone, Debug)]
pub struct Replica {
    /// At least two, each with a hash of its name that is the same in any order.
    pub children: Vec<(NodeId, u64)>,
    pub prefers_nearest: bool,
    pub refill: bool,
}

/// A `PoolRoute` while its keys move.
#[derive(Clone, Debug)]
pub struct Resize {
    /// The placement's.
    pub name: String,
    pub old: Owners,
    pub new: Owners,
    pub step: Step,
    pub skew: Duration,
}

#[derive(Clone, Debug)]
pub struct Owners {
    /// Each server under its layers, and bare.
    pub slots: Vec<(NodeId, NodeId)>,
    /// One server needs none.
    pub selector: Option<Arc<Selector>>,
}

/// A server of a `Pool` while that changes.
#[derive(Clone, Debug)]
pub struct ResizeReplica {
    pub child: NodeId,
    /// The servers that other sidecars may read, and this one does not.
    pub others: Vec<NodeId>,
}

#[derive(Clone, Debug)]
pub struct Root {
    /// Each alias once, with the default prefix first.
    pub aliases: Vec<(RoutingPrefix, NodeId)>,
    /// Whether the file has `routes` and not a single `route`.
    pub has_routes: bool,
}

#[derive(Clone, Debug)]
pub struct Shadow {
    pub child: NodeId,
    /// Only those whose `index_range` covers this child.
    pub shadows: Vec<ShadowTarget>,
}

#[derive(Clone, Debug)]
pub struct ShadowTarget {
    pub target: NodeId,
    pub keys: ShadowKeys,
    /// The share of those keys' requests to copy, from 0 to 1.
    pub fraction: f64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ShadowKeys {
    /// Routing keys whose [`key_hash`](crate::hash::key_hash) is in the range.
    Range(RangeInclusive<u32>),
    Exact(Arc<HashSet<Vec<u8>>>),
}

#[derive(Clone, Debug)]
pub struct SlowWarmUp {
    pub child: NodeId,
    pub failover: NodeId,
    pub enable_threshold: f64,
    pub disable_threshold: f64,
    pub start: f64,
    pub step: f64,
    pub min_requests: u64,
}
