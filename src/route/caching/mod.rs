//! Routes that decide how a missing key is filled, and keep an outdated value from filling it.

pub mod l1l2;
pub mod lease;
mod local;
pub mod remote_marker;
pub mod warm_up;
