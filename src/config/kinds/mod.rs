//! The route types that have a behaviour and settings of their own, a file for each.
//!
//! The others are built from the nodes in `plan::node`, by `build::routes`.

pub mod kind;

pub mod big_value;
pub mod blackhole;
pub mod hash_stop_allow_list;
pub mod key_parse;
pub mod key_split;
pub mod l1l2_cache;
pub mod l1l2_size_split;
pub mod latency_injection;
pub mod lease;
pub mod local_cache;
pub mod migrate;
pub mod modify_key;
pub mod original_client_hash;
pub mod rate_limit;
pub mod remote_marker;
pub mod shard_split;
pub mod staging;
pub mod warm_up;

/// Hands the list of them to another macro. A line here gives a type its variant of `Node`, lets a route file name
/// it (`Lease` as `LeaseRoute`), and joins it to the `Blueprint` that its file in `route` implements.
macro_rules! with_kinds {
    ($then:ident) => {
        $then! {
            big_value::BigValue,
            blackhole::Blackhole,
            hash_stop_allow_list::HashStopAllowList,
            key_parse::KeyParse,
            key_split::KeySplit,
            l1l2_cache::L1L2Cache,
            l1l2_size_split::L1L2SizeSplit,
            latency_injection::LatencyInjection,
            lease::Lease,
            local_cache::LocalCache,
            migrate::Migrate,
            modify_key::ModifyKey,
            original_client_hash::OriginalClientHash,
            rate_limit::RateLimit,
            remote_marker::RemoteMarker,
            shard_split::ShardSplit,
            staging::Staging,
            warm_up::WarmUp,
        }
    };
}
pub(crate) use with_kinds;
