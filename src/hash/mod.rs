//! Key to child index.

/// Picks one of a fixed number of children for each key.
#[derive(Debug)]
pub struct Selector {}

impl Selector {
    /// The index of the child that owns `routing_key`.
    pub fn pick(&self, _routing_key: &[u8]) -> usize {
        unimplemented!("the hash functions")
    }

    /// The function's name in a route file.
    pub fn name(&self) -> &'static str {
        unimplemented!("the hash functions")
    }
}

/// The hash that shadows and migrations divide keys by.
pub fn key_hash(_routing_key: &[u8]) -> u32 {
    unimplemented!("the hash functions")
}
