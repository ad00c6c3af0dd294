//! memrouter is a routing proxy for memcached.
//!
//! The library exists for the binary, and its entry point is [`main`]. `docs/reference/architecture.md`
//! says how the modules fit together.

mod admin;
mod allocator;
mod backend;
mod cli;
mod config;
mod daemon;
mod fleet;
mod frontend;
#[cfg(fuzzing)]
pub mod fuzz;
mod hash;
mod journal;
mod logging;
mod metrics;
mod net;
mod protocol;
mod route;
#[cfg(feature = "tail")]
mod tail;

pub use allocator::Allocator;
pub use cli::main;
