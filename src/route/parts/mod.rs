//! What several routes are made of. None of these is a route itself.

pub mod bucket;
pub mod copy;
pub mod effect;
pub mod fan_out;
pub mod hold_off;
pub mod local_cache;
pub mod misses;
pub mod outdated;
pub mod purge;
pub mod recent;
pub mod tag;
pub mod vote;
