//! Routes that ask the next child when one fails or misses.

pub mod failover;
pub mod miss_failover;
