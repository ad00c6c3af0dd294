//! Routes that pick a child for each request: by its key, by its command, by the time or by chance.

pub mod client_hash;
pub mod hash;
pub mod listener;
pub mod load_balancer;
pub mod migrate;
pub mod operation;
pub mod prefix;
pub mod random;
pub mod root;
