//! Routes that spare a child some of its requests, which wait, go elsewhere or are dropped.

pub mod blackhole;
pub mod hash_stop;
pub mod outstanding;
pub mod rate_limit;
pub mod slow_warm_up;
