//! The memory behind `LocalCacheRoute`. A crate decides what stays when it is full.

mod all;
mod cache;
mod repeats;

pub use all::LocalCaches;
pub use cache::{Fetch, Fetched, Glance, LocalCache, Lookup};

#[cfg(test)]
mod tests;
