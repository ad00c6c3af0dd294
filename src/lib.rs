//! memrouter is a routing proxy for memcached.

mod admin;
mod cli;
mod config;
mod hash;
#[cfg(feature = "tail")]
mod tail;

pub use cli::main;
