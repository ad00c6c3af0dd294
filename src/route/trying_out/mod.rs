//! Routes for trying out an application or a pool: copied traffic, added delay and made-up replies.

pub mod latency;
pub mod logging;
pub mod shadow;
pub mod staging;
pub mod terminal;
