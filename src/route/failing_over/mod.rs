//! Routes that ask the next child when one fails or misses.

pub mod failover;
mod gutter;
pub mod miss_failover;
mod order;
