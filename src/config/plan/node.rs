//! The kinds of node in a plan, and the settings of each.
//!
//! mcrouter's many route types come down to these few. Lifetimes are seconds as
//! memcached reads them. A list of `children` is never empty.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::{ErrorKind, ErrorSet, NodeId, PoolId, RoutingPrefix, ServerId, Step};
use crate::hash::Selector;
use crate::protocol::Op;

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
    BigValue(BigValue),
    Blackhole(Blackhole),
    DevNull,
    Error(Error),
    Failover(Failover),
    Hash(Hash),
    KeySplit(KeySplit),
    L1L2Cache(L1L2Cache),
    LatencyInjection(LatencyInjection),
    Lease(Lease),
    LoadBalancer(LoadBalancer),
    LocalCache(LocalCache),
    Logging(NodeId),
    Migrate(Migrate),
    MissFailover(MissFailover),
    ModifyExptime(ModifyExptime),
    ModifyKey(ModifyKey),
    Null,
    OperationSelector(OperationSelector),
    OutstandingLimit(OutstandingLimit),
    PrefixSelector(PrefixSelector),
    Random(Vec<NodeId>),
    RateLimit(RateLimit),
    RemoteMarker(RemoteMarker),
    Replica(Replica),
    Resize(Resize),
    ResizeReplica(ResizeReplica),
    Root(Root),
    Shadow(Shadow),
    SlowWarmUp(SlowWarmUp),
    WarmUp(WarmUp),
}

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
pub struct BigValue {
    pub child: NodeId,
    /// In bytes; at least 1.
    pub threshold: usize,
    /// Chunks in flight at once; 0 is the most allowed.
    pub batch_size: usize,
    pub hide_reply_flag: bool,
}

/// Diverts a request when, for every rule whose field it has, one condition holds.
#[derive(Clone, Debug)]
pub struct Blackhole {
    pub child: NodeId,
    pub blackhole: NodeId,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rule {
    /// On the full key.
    Key(Vec<Condition<String>>),
    Flags(Vec<Condition<i64>>),
    Exptime(Vec<Condition<i64>>),
    Delta(Vec<Condition<i64>>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition<T> {
    Equals(T),
    NotEquals(T),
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverPolicy {
    InOrder,
    /// `max_tries` counts the first child, and is from 1 to the number of children.
    LeastFailures {
        max_tries: usize,
    },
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

#[derive(Clone, Debug)]
pub struct KeySplit {
    pub child: NodeId,
    pub replicas: u32,
    /// This host's replica, below `replicas`.
    pub own: u32,
    pub all_sync: bool,
    pub first_hit: bool,
}

#[derive(Clone, Debug)]
pub struct L1L2Cache {
    pub l1: NodeId,
    pub l2: NodeId,
    pub upgrade_ttl: u32,
    pub negative_ttl: u32,
    /// L2 is read again on every so-manyth negative hit; 0 turns negative caching off.
    pub negative_period: u32,
}

#[derive(Clone, Debug)]
pub struct LatencyInjection {
    pub child: NodeId,
    pub before: Duration,
    pub after: Duration,
    pub total: Duration,
    /// Totals by rising percentile; empty unless `total` is zero.
    pub percentiles: Vec<(f64, Duration)>,
}

#[derive(Clone, Debug)]
pub struct Lease {
    pub child: NodeId,
    pub lease_ttl: u32,
    pub stale_ttl: u32,
    pub transparent: bool,
    pub wait: Duration,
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
pub struct LocalCache {
    pub child: NodeId,
    /// At least a millisecond.
    pub ttl: Duration,
    pub max_bytes: usize,
    /// No other node of any plan has it.
    pub serial: u64,
}

#[derive(Clone, Debug)]
pub struct Migrate {
    pub from: NodeId,
    pub to: NodeId,
    /// Unix seconds.
    pub start_time: u64,
    /// Seconds; at least 1.
    pub interval: u32,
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

/// None of the strings holds a space or a control character.
#[derive(Clone, Debug)]
pub struct ModifyKey {
    pub child: NodeId,
    /// Replaces the routing prefix; an empty one removes it.
    pub routing_prefix: Option<String>,
    pub ensure_prefix: String,
    pub replace_prefix: Option<String>,
    pub in_place: bool,
    pub suffix: String,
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
pub struct RateLimit {
    pub child: NodeId,
    pub fallback: Option<NodeId>,
    pub gets: Option<Rate>,
    pub sets: Option<Rate>,
    pub deletes: Option<Rate>,
}

/// Both numbers are positive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub per_second: f64,
    pub burst: f64,
}

#[derive(Clone, Debug)]
pub struct RemoteMarker {
    pub child: NodeId,
    pub markers: NodeId,
    pub primary: Option<NodeId>,
    pub marker_prefix: String,
    pub marker_ttl: u32,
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

#[derive(Clone, Debug)]
pub struct WarmUp {
    pub cold: NodeId,
    pub warm: NodeId,
    /// The lifetime of a copy; without it, what remains of the original's.
    pub exptime: Option<u32>,
    pub hold_off: u32,
}
