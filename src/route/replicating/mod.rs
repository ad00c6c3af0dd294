//! Routes that keep several copies of a key.

pub mod all;
pub mod key_split;
mod replica;
pub mod shard_split;
