//! Keys that are committed and not yet sent, each once.
//!
//! Only unsent keys may be merged: a delete already on the wire can land before the next commit
//! of the same key.

use indexmap::IndexSet;

/// At most 4 MB of keys.
const MAX_KEYS: usize = 16_384;

#[derive(Default)]
pub struct Batch {
    keys: IndexSet<Box<[u8]>>,
}

impl Batch {
    pub fn add(&mut self, prefix: &str, key: &[u8]) {
        self.keys.insert([prefix.as_bytes(), key].concat().into());
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.keys.len() >= MAX_KEYS
    }

    /// Empties the batch, giving its keys in the order that they first came.
    pub fn take(&mut self) -> Vec<Box<[u8]>> {
        self.keys.drain(..).collect()
    }
}
