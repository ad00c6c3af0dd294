//! The harness that every test and benchmark shares: real processes on loopback.

#![allow(dead_code, unused_imports, reason = "each test binary uses its own part of the harness")]

mod certificates;
mod client;
mod endpoint;
mod host;
mod memcached;
mod process;
mod proxy;
mod relay;
mod rig;
mod twemproxy;

pub use certificates::{Authority, Identity};
pub use client::{Client, http_get};
pub use endpoint::Endpoint;
pub use host::Host;
pub use memcached::{Memcached, Release, flags};
pub use process::{DEADLINE, Process, free_port, output_of, setting, wait_until};
pub use proxy::{BINARY, Proxy, memrouter};
pub use relay::Relay;
pub use rig::{Rig, keys, one_pool};
pub use twemproxy::Twemproxy;
