//! Room to put together the bytes that are to be hashed.

use smallvec::SmallVec;

/// Holds a key and a salt of 250 bytes each without touching the heap.
pub type Scratch = SmallVec<[u8; 512]>;
